"""The values of a factor: columns of numbers, or codes with their levels."""

import threading
from contextlib import suppress
from dataclasses import dataclass, field, replace
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import contrasts
from scipy import sparse

from kssreg._base.arrays import Array
from kssreg._base.checks import suggest
from kssreg._base.memory import require_dense
from kssreg._data.levels import drop_unused
from kssreg.errors import KSSError

# pandas 2 fills an index's hash table on first use, and another thread can read it half full.
_LOOKUP = threading.Lock()


@dataclass(frozen=True)
class Numeric:
    """Columns of numbers, dense or sparse, with what `predict` must remember of a transform."""

    values: Any
    labels: list[str]
    state: dict[str, Any] = field(default_factory=dict)

    @property
    def missing(self) -> Array:
        return self._rows_where(np.isnan)

    @property
    def infinite(self) -> Array:
        return self._rows_where(np.isinf)

    def _rows_where(self, test: Any) -> Array:
        if not sparse.issparse(self.values):
            return test(self.values).any(axis=1)
        out = np.zeros(self.values.shape[0], bool)
        out[self.values.tocoo().row[test(self.values.data)]] = True
        return out

    def take(self, rows: Array) -> "Numeric":
        dense = isinstance(self.values, np.ndarray)
        return replace(self, values=self.values.take(rows, axis=0) if dense else self.values[rows])


@dataclass(frozen=True)
class Contrast:
    """How levels become coefficients: differences from `base`, or else by `matrix`.

    Where a term needs all levels they get a dummy each; with `full_labels`, a constant and
    `matrix`.
    """

    base: int = 0
    matrix: Array | None = None
    labels: list[str] | None = None
    full_labels: list[str] | None = None


@dataclass(frozen=True)
class _Base:
    """A base that is known to be a level, not a position."""

    level: Any


def level_name(level: Any) -> str:
    """As statsmodels writes it."""
    return str(level) if isinstance(level, str | Number | np.bool_) else repr(level)


@dataclass(frozen=True)
class Categorical:
    """Codes, -1 where missing, and their levels. `flag` marks a bare true-or-false column."""

    name: str
    codes: Array
    levels: pd.Index
    coding: Any = None  # what the formula asked for, or the Contrast that this came to
    flag: bool = False
    state: dict[str, Any] = field(default_factory=dict)

    @property
    def missing(self) -> Array:
        return self.codes < 0

    def find(self, values: pd.Index) -> Array:
        """The code of each value, or -1."""
        with _LOOKUP:
            return self.levels.get_indexer(values)

    def codes_of(self, other: "Categorical") -> Array:
        """The rows of `other` in these levels; -1 for a missing value or any other level."""
        return np.append(self.find(other.levels), -1).astype(np.int32)[other.codes]

    def take(self, rows: Array) -> "Categorical":
        codes, levels = drop_unused(self.codes.take(rows), self.levels)
        coding = self.coding
        if isinstance(coding, contrasts.TreatmentContrasts) and isinstance(coding.base, int):
            with suppress(KSSError):  # a position must not move to another level
                coding = _Base(self.levels[self._base(coding)])
        return replace(self, codes=codes, levels=levels, coding=coding)

    @property
    def _coding(self) -> Any:
        return self.coding() if isinstance(self.coding, type) else self.coding

    def contrast(self) -> Contrast:
        try:
            return self._contrast(self._coding)
        except KSSError:
            raise
        except Exception as error:  # the coding may be the caller's own
            raise KSSError(
                f"The contrast of {self.name} cannot be used ({type(error).__name__}: {error}). "
                f"Write it like C({self.name}, Treatment(level)) or C({self.name}, Sum)."
            ) from error

    def _contrast(self, coding: Any) -> Contrast:
        if coding is None or isinstance(coding, Contrast):
            return coding or Contrast()
        if isinstance(coding, contrasts.TreatmentContrasts | _Base):
            return Contrast(self._base(coding))
        size = len(self.levels)
        require_dense(size, size, f"The contrasts of {self.name}", "Use the default coding.")
        is_patsy = hasattr(coding, "code_without_intercept") or hasattr(coding, "column_suffixes")
        found = (_from_patsy if is_patsy else _from_formulaic)(coding, list(self.levels))
        matrix = np.asarray(found.matrix)
        if matrix.shape != (size, size - 1) or not np.isfinite(
            np.linalg.slogdet(np.column_stack([np.ones(size), matrix]))[1]
        ):
            raise KSSError(
                f"The contrasts of {self.name} must have {size} rows, one for each level in the "
                f"sample, and {size - 1} independent columns. For fewer columns, build them as "
                "covariates."
            )
        return found

    @property
    def reference(self) -> int:
        """The base level of its contrast, or else the first."""
        coding = self._coding
        if isinstance(coding, contrasts.TreatmentContrasts | _Base):
            with suppress(KSSError):  # params will say that it is not in the sample
                return self._base(coding)
        return coding.base if isinstance(coding, Contrast) else 0

    def _base(self, coding: Any) -> int:
        size, base = len(self.levels), coding.level if isinstance(coding, _Base) else coding.base
        if base is contrasts.TreatmentContrasts().base:
            return size - 1 if isinstance(coding, contrasts.SASContrasts) else 0
        with _LOOKUP:
            if base in self.levels:
                return int(self.levels.get_loc(base))
        if not isinstance(coding, _Base) and isinstance(base, int) and -size <= base < size:
            return base % size  # a position, as in statsmodels
        raise KSSError(
            f"The base level {level_name(base)} of {self.name} is not in the estimation sample, "
            f"perhaps because it was pruned. {suggest(base, self.levels[:5000])}"
        )


def _from_patsy(coding: Any, levels: list[Any]) -> Contrast:
    if hasattr(coding, "column_suffixes"):
        return Contrast(0, np.asarray(coding.matrix, float), list(coding.column_suffixes))
    own, full = coding.code_without_intercept(levels), coding.code_with_intercept(levels)
    has_constant = np.array_equal(full.matrix, np.column_stack([np.ones(len(levels)), own.matrix]))
    full_labels = list(full.column_suffixes) if has_constant else None
    return Contrast(0, np.asarray(own.matrix, float), list(own.column_suffixes), full_labels)


def _from_formulaic(coding: Any, levels: list[Any]) -> Contrast:
    """With the labels that statsmodels gives."""
    names, full = list(map(level_name, levels)), None
    is_bare = isinstance(coding, list | tuple | np.ndarray)
    coding = (
        coding if isinstance(coding, contrasts.Contrasts) else contrasts.CustomContrasts(coding)
    )
    try:
        matrix = np.asarray(coding.get_coding_matrix(names), float)
        style = coding.get_factor_format(names)
        labels = [style.format(name="", field=own) for own in coding.get_coding_column_names(names)]
    except ValueError:
        return Contrast(0, np.empty((0, 0)))
    if is_bare:
        labels = [f"[custom{j}]" for j in range(len(labels))]
    elif isinstance(coding, contrasts.PolyContrasts):
        words = (".Constant", ".Linear", ".Quadratic", ".Cubic")
        full = [words[d] if d < 4 else f"^{d}" for d in range(len(levels))]
        labels = full[1:]
    elif isinstance(coding, contrasts.DiffContrasts):
        full = [f"[D.{name}]" for name in names]
        labels = full[:-1]
    elif isinstance(coding, contrasts.HelmertContrasts):
        full = ["[H.intercept]", *labels]
    return Contrast(0, matrix, labels, full)


Variable = Numeric | Categorical
