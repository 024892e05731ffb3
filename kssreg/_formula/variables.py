"""The values of a formula's factor on n rows: columns of numbers, or codes with their levels.

A *factor* is one operand of a formula, such as x or C(firm), and its values are a *variable*. A
categorical's *levels* are its distinct values, and a row's *code* is its position among them. A
*contrast* says how the levels become coefficients beside an intercept; the default, *treatment*
coding, takes differences from a *base* level. Contrasts may come from patsy or formulaic, and get
the labels that statsmodels would give. They matter to `params`, not to the variance components.

`params` is the results' vector of coefficients. A level is *pruned* if its rows were dropped from
the sample before the fit.
"""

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
_LOOKUP_LOCK = threading.Lock()
_MOST_SUGGESTED = 5000  # levels searched for one like a missing base; there can be millions


@dataclass(frozen=True)
class Numeric:
    """The values of a numeric factor, which may have several columns, as a spline does.

    Attributes
    ----------
    values : ndarray or CSR matrix, (n, columns)
        Floats, NaN where missing.
    labels : list of str
        The label of each column.
    state : dict
        What transforms such as center(x) fitted, by the text of each call, for `predict` to replay.
    """

    values: Any
    labels: list[str]
    state: dict[str, Any] = field(default_factory=dict)

    @property
    def missing(self) -> Array:
        """A mask of the rows with a NaN in any column, (n,)."""
        return self._rows_where(np.isnan)

    @property
    def infinite(self) -> Array:
        """A mask of the rows with an infinity in any column, (n,)."""
        return self._rows_where(np.isinf)

    def _rows_where(self, test: np.ufunc) -> Array:
        if not sparse.issparse(self.values):
            return test(self.values).any(axis=1)
        mask = np.zeros(self.values.shape[0], bool)
        mask[self.values.tocoo().row[test(self.values.data)]] = True
        return mask

    def take(self, rows: Array) -> "Numeric":
        """The variable on the rows at these positions."""
        dense = isinstance(self.values, np.ndarray)
        return replace(self, values=self.values.take(rows, axis=0) if dense else self.values[rows])


@dataclass(frozen=True)
class Contrast:
    """How a factor's levels become coefficients: differences from `base`, or else by `matrix`.

    Attributes
    ----------
    base : int
        The code of the base level, under treatment coding.
    matrix : ndarray, (levels, levels - 1), or None
        Each level's values of the regressors. None means treatment coding.
    labels : list of str or None
        The suffix of the label of each column of `matrix`, such as "[S.a]".
    full_labels : list of str or None
        Where a term needs a coefficient for every level, it gets a dummy for each if this is None.
        Otherwise it gets a constant and `matrix`, and these are their suffixes.
    """

    base: int = 0
    matrix: Array | None = None
    labels: list[str] | None = None
    full_labels: list[str] | None = None


@dataclass(frozen=True)
class _BaseLevel:
    """Treatment coding whose base is known to be a level, and is never read as a position."""

    level: Any  # the base level's value


def level_name(level: Any) -> str:
    """A level as statsmodels writes it in a label."""
    return str(level) if isinstance(level, str | Number | np.bool_) else repr(level)


@dataclass(frozen=True)
class Categorical:
    """The values of a categorical factor.

    Attributes
    ----------
    name : str
        The column or expression, without C(): "firm" for C(firm, Sum).
    codes : ndarray of int32, (n,)
        Each row's position in `levels`; -1 where missing.
    levels : Index
        The distinct values.
    coding : object or None
        The contrast that the formula asked for, as patsy's or formulaic's object or class or as a
        matrix; or the `Contrast` that it came to. None is treatment coding from the first level.
    is_boolean : bool
        Whether the factor is a boolean that is not wrapped in C().
    state : dict
        What transforms in the expression fitted, by the text of each call, for `predict` to replay.
    """

    name: str
    codes: Array
    levels: pd.Index
    coding: Any = None
    is_boolean: bool = False
    state: dict[str, Any] = field(default_factory=dict)

    @property
    def missing(self) -> Array:
        """A mask of the rows without a level, (n,)."""
        return self.codes < 0

    def find(self, values: pd.Index) -> Array:
        """The code of each of `values`, or -1 for one that is no level. True equals 1."""
        levels = self.levels
        if (levels.inferred_type == "boolean") != (values.inferred_type == "boolean"):
            levels, values = _booleans_as_integers(levels), _booleans_as_integers(values)
        with _LOOKUP_LOCK:
            return levels.get_indexer(values)

    def codes_of(self, other: "Categorical") -> Array:
        """The rows of `other` coded by these levels; -1 for a missing value or any other level."""
        return np.append(self.find(other.levels), -1).astype(np.int32)[other.codes]

    def take(self, rows: Array) -> "Categorical":
        """The variable on the rows at these positions, with only the levels that occur there."""
        codes, levels = drop_unused(self.codes.take(rows), self.levels)
        coding = self.coding
        if isinstance(coding, contrasts.TreatmentContrasts) and isinstance(coding.base, int):
            with suppress(KSSError):  # pin the level, as its position may change
                coding = _BaseLevel(self.levels[self._base_code(coding)])
        return replace(self, codes=codes, levels=levels, coding=coding)

    @property
    def _coding_instance(self) -> Any:
        """`coding`, instantiated if the formula gave a class, as in C(x, Sum)."""
        return self.coding() if isinstance(self.coding, type) else self.coding

    def contrast(self) -> Contrast:
        """The requested coding on the present levels. Raises if it does not fit them."""
        try:
            return self._contrast(self._coding_instance)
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
        if isinstance(coding, contrasts.TreatmentContrasts | _BaseLevel):
            return Contrast(self._base_code(coding))
        size = len(self.levels)
        require_dense(size, size, f"The contrasts of {self.name}", "Use the default coding.")
        is_patsy = hasattr(coding, "code_without_intercept") or hasattr(coding, "column_suffixes")
        if is_patsy:
            contrast = _from_patsy(coding, list(self.levels))
        else:
            contrast = _from_formulaic(coding, list(self.levels), self.name)
        matrix = np.asarray(contrast.matrix)
        if matrix.shape != (size, size - 1):
            raise _misfit_error(self.name, size)
        _, log_determinant = np.linalg.slogdet(np.column_stack([np.ones(size), matrix]))
        if not np.isfinite(log_determinant):
            raise _misfit_error(self.name, size)
        return contrast

    @property
    def reference(self) -> int:
        """The code of the contrast's base level; 0 if it has none, or that level is absent."""
        coding = self._coding_instance
        if isinstance(coding, contrasts.TreatmentContrasts | _BaseLevel):
            with suppress(KSSError):  # params will say that it is not in the sample
                return self._base_code(coding)
        return coding.base if isinstance(coding, Contrast) else 0

    def _base_code(self, coding: Any) -> int:
        """The code of the base level of a treatment coding. Raises if that level is absent."""
        size = len(self.levels)
        base = coding.level if isinstance(coding, _BaseLevel) else coding.base
        if base is contrasts.TreatmentContrasts().base:  # formulaic's mark of no choice
            return size - 1 if isinstance(coding, contrasts.SASContrasts) else 0
        with _LOOKUP_LOCK:
            if base in self.levels:
                return int(self.levels.get_loc(base))
        if not isinstance(coding, _BaseLevel) and isinstance(base, int) and -size <= base < size:
            return base % size  # a position, as in statsmodels
        raise KSSError(
            f"The base level {level_name(base)} of {self.name} is not in the estimation sample, "
            f"perhaps because it was pruned. {suggest(base, self.levels[:_MOST_SUGGESTED])}"
        )


def _booleans_as_integers(levels: pd.Index) -> pd.Index:
    """Boolean levels as 0 and 1, which pandas does not match with them; others as they are."""
    return levels.astype(int) if levels.inferred_type == "boolean" else levels


def _misfit_error(name: str, size: int) -> KSSError:
    """The error for contrasts that, with a constant, are no basis for a factor's `size` levels."""
    return KSSError(
        f"The contrasts of {name} must have {size} rows, one for each level in the "
        f"sample, and {size - 1} independent columns. For fewer columns, build them as "
        "covariates."
    )


def _from_patsy(coding: Any, levels: list[Any]) -> Contrast:
    """The contrast of a patsy coding, such as Sum, or of a patsy ContrastMatrix."""
    if hasattr(coding, "column_suffixes"):
        return Contrast(
            matrix=np.asarray(coding.matrix, float), labels=list(coding.column_suffixes)
        )
    reduced, full = coding.code_without_intercept(levels), coding.code_with_intercept(levels)
    has_constant = np.array_equal(
        full.matrix, np.column_stack([np.ones(len(levels)), reduced.matrix])
    )
    return Contrast(
        matrix=np.asarray(reduced.matrix, float),
        labels=list(reduced.column_suffixes),
        full_labels=list(full.column_suffixes) if has_constant else None,
    )


def _from_formulaic(coding: Any, levels: list[Any], factor_name: str) -> Contrast:
    """The contrast of a formulaic coding or a bare matrix, relabelled as statsmodels would."""
    names = list(map(level_name, levels))
    is_bare = isinstance(coding, list | tuple | np.ndarray)
    if not isinstance(coding, contrasts.Contrasts):
        coding = contrasts.CustomContrasts(coding)
    try:
        matrix = np.asarray(coding.get_coding_matrix(names), float)
        template = coding.get_factor_format(names)
        labels = [
            template.format(name="", field=column)
            for column in coding.get_coding_column_names(names)
        ]
    except ValueError as error:
        raise _misfit_error(factor_name, len(levels)) from error
    full_labels = None
    if is_bare:
        labels = [f"[custom{j}]" for j in range(len(labels))]
    elif isinstance(coding, contrasts.PolyContrasts):
        words = (".Constant", ".Linear", ".Quadratic", ".Cubic")
        full_labels = [words[d] if d < len(words) else f"^{d}" for d in range(len(levels))]
        labels = full_labels[1:]
    elif isinstance(coding, contrasts.DiffContrasts):
        full_labels = [f"[D.{name}]" for name in names]
        labels = full_labels[:-1]
    elif isinstance(coding, contrasts.HelmertContrasts):
        full_labels = ["[H.intercept]", *labels]
    return Contrast(matrix=matrix, labels=labels, full_labels=full_labels)


Variable = Numeric | Categorical
