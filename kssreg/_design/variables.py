"""The values of a factor: columns of numbers, or codes with their levels."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import contrasts
from scipy import sparse

from .._arrays import Array
from .._checks import require_dense, suggest
from ..errors import KSSError
from .levels import drop_unused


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
    """How levels become coefficients: differences from `base`, or else by `matrix`."""

    base: int = 0
    matrix: Array | None = None
    labels: list[str] | None = None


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

    def take(self, rows: Array) -> "Categorical":
        codes, levels = drop_unused(self.codes.take(rows), self.levels)
        return replace(self, codes=codes, levels=levels)

    def contrast(self) -> Contrast:
        coding = self.coding() if isinstance(self.coding, type) else self.coding
        if coding is None or isinstance(coding, Contrast):
            return coding or Contrast()
        if isinstance(coding, contrasts.TreatmentContrasts):
            return Contrast(self._base(coding))
        size, levels = len(self.levels), list(self.levels)
        require_dense(size, size, f"The contrasts of {self.name}", "Use the default coding.")
        if not isinstance(coding, contrasts.Contrasts):
            coding = contrasts.CustomContrasts(coding)
        try:
            matrix = np.asarray(coding.get_coding_matrix(levels), float)
            names = list(coding.get_coding_column_names(levels))
        except ValueError:
            matrix = np.empty((0, 0))
        if matrix.shape != (size, size - 1):
            raise KSSError(
                f"The contrasts of {self.name} must have {size} rows, one for each level in the "
                f"sample, and {size - 1} columns. For fewer columns, build them as covariates."
            )
        style = coding.get_factor_format(levels)
        labels = [style.format(name="", field=name) for name in names]
        if isinstance(coding, contrasts.PolyContrasts):  # as statsmodels spells them
            words = (".Linear", ".Quadratic", ".Cubic")
            labels = [words[d] if d < 3 else f"^{d + 1}" for d in range(size - 1)]
        elif isinstance(coding, contrasts.DiffContrasts):
            labels = [f"[D.{level}]" for level in levels[:-1]]
        return Contrast(matrix=matrix, labels=labels)

    @property
    def reference(self) -> int:
        """The base level of its contrast, or else the first."""
        coding = self.coding() if isinstance(self.coding, type) else self.coding
        if isinstance(coding, contrasts.TreatmentContrasts):
            with suppress(KSSError):  # params will say that it is not in the sample
                return self._base(coding)
        return coding.base if isinstance(coding, Contrast) else 0

    def _base(self, coding: Any) -> int:
        if coding.base is contrasts.TreatmentContrasts().base:
            return len(self.levels) - 1 if isinstance(coding, contrasts.SASContrasts) else 0
        if coding.base in self.levels:
            return int(self.levels.get_loc(coding.base))
        raise KSSError(
            f"The base level {coding.base!r} of {self.name} is not in the estimation sample, "
            f"perhaps because it was pruned. {suggest(coding.base, self.levels[:5000])}"
        )


Variable = Numeric | Categorical
