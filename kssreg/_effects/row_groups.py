"""Sums over groups of rows, taken some groups at a time so that their memory stays bounded."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from kssreg._base.arrays import Array, csr
from kssreg._base.caching import cached
from kssreg._base.groups import rows_by_group
from kssreg._base.parallel import in_threads

Result = TypeVar("Result")

_RUN_ROWS = 2**17  # in a run, so that its sums of a few columns stay near the cache


@dataclass(frozen=True, eq=False)
class RowGroups:
    """A partition of n rows, such as into the units that are left out at a time."""

    codes: Array  # (n,) each row's group, from 0

    @classmethod
    def of(cls, clusters: Array | None, n: int) -> "RowGroups":
        """The groups `clusters`; or without them, a group for each of `n` rows."""
        return cls(np.arange(n, dtype=np.int32) if clusters is None else clusters)

    @cached
    def count(self) -> int:
        """The number of groups."""
        return int(self.codes.max()) + 1

    @cached
    def _members(self) -> tuple[Array, Array]:
        """The rows sorted by group, (n,), and where each group starts among them."""
        return rows_by_group(self.codes, self.count)

    def in_runs(self, task: Callable[..., Result], *values: Array) -> list[Result]:
        """The results of task(run, *sums) for each *run*, a slice of consecutive groups.

        For every (n,) array of `values`, `sums` has the sparse (groups in the run, n) matrix that
        adds rows up by group, each row times its value.
        """
        rows, starts = self._members
        cuts = np.searchsorted(starts, np.arange(0, len(rows), _RUN_ROWS, dtype=starts.dtype))
        cuts = np.unique(np.append(cuts, self.count))

        def on_run(run: slice) -> Result:
            pointer = starts[run.start : run.stop + 1]
            members, shape = rows[pointer[0] : pointer[-1]], (len(pointer) - 1, len(rows))
            return task(
                run, *(csr((v[members], members, pointer - pointer[0]), shape) for v in values)
            )

        runs = [slice(lo, hi) for lo, hi in zip(cuts[:-1], cuts[1:], strict=True)]
        return in_threads(on_run, runs, len(rows))
