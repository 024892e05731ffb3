"""An effect regressed on observables, as linear functions of the fit's coefficients."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from kssreg._base.arrays import EPS, Array, Sparse, csr, group_sums, selection
from kssreg._base.caller import warn
from kssreg._base.checks import first_few, needs_rows
from kssreg._base.memory import require_dense
from kssreg._components.decomposition import unidentified
from kssreg._components.estimation import Estimation
from kssreg._components.moments import Averager
from kssreg._data.frame import Frame
from kssreg._data.input_checks import spans_rows
from kssreg._formula.coding import Coding
from kssreg._formula.evaluator import Evaluator
from kssreg._formula.formula import specify
from kssreg._formula.syntax import parse
from kssreg._formula.variables import Numeric
from kssreg._inference.coefficients.effects import find_effect
from kssreg._inference.coefficients.linear_functions import Coefficients
from kssreg._inference.covariance import Covariance
from kssreg._linalg.orthogonal import orthonormalizer
from kssreg.errors import KSSError


@dataclass(frozen=True, eq=False)
class LabelledFunctions:
    """`Labels` for a few functions that are all at hand."""

    names: list[str]
    functions: Sparse

    @property
    def count(self) -> int:
        return len(self.names)

    def all_labels(self) -> list[str]:
        return self.names

    def positions_in(self, text: str) -> Mapping[str, int]:
        return {label: j for j, label in enumerate(self.names)}

    def combine(self, weights: Sparse) -> tuple[Sparse, Array]:
        return csr(weights @ self.functions), np.ones(weights.shape[0], bool)


@dataclass(frozen=True, eq=False)
class ProjectionEstimate:
    """`table` has the coefficients, their standard errors and the naive ones."""

    name: str
    coefficients: Coefficients
    table: pd.DataFrame
    nobs: int
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class RowGroups:
    """The rows of the data that share a `row` of the fit and their observables: their count, their
    weight, their squared weights over its square, and their mean outcome. Unless the fit's rows
    are collapsed, each is one row."""

    frame: Frame
    row: Array
    count: Array
    weight: Array
    concentration: Array
    y: Array


def project(
    estimation: Estimation,
    covariance: Covariance,
    name: str,
    text: str,
    scope: Mapping[str, Any],
    pieces: RowGroups | None = None,
) -> ProjectionEstimate:
    (name, predictor), fit = find_effect(estimation.design, name), covariance.fit
    everyone = Averager(fit.system.n, fit.weights)
    if unidentified(fit.system, predictor, everyone).any():
        raise KSSError(
            f"The data do not identify the effects of {name}, so there is no projection. "
            "Use prune='leave_one_out', or drop the collinear term."
        )
    sample = estimation.sample
    evaluator = Evaluator(
        sample.frame if pieces is None else pieces.frame, {**sample.data.scope, **scope}
    )
    rows, labels, z = _observables(evaluator, text, pieces is not None)
    if pieces is None:
        shares, concentration, nobs, total = everyone.shares[rows], np.ones(1), len(rows), sample.n
    else:
        shares, concentration = (
            pieces.weight[rows] / pieces.weight.sum(),
            pieces.concentration[rows],
        )
        nobs, total, rows = int(pieces.count[rows].sum()), int(pieces.count.sum()), pieces.row[rows]
    weighted = np.sqrt(shares)[:, None] * z
    keep, transform = orthonormalizer(weighted, 100 * EPS * np.linalg.norm(weighted, axis=0))
    if not keep.all():
        raise KSSError(
            f"In the projection, {first_few(np.array(labels)[~keep])} is collinear with "
            "earlier columns. Leave it out."
        )
    basis = z @ transform
    influence = (
        shares[:, None] * basis @ np.linalg.solve(basis.T @ (shares[:, None] * basis), transform.T)
    )

    regressors = fit.system.regressors
    block, columns = (
        regressors.blocks[predictor.slots[0][0]],
        regressors.columns(*predictor.slots[0]),
    )
    level_shares = np.bincount(block.codes, everyone.shares)
    sums = group_sums(block.codes[rows], block.levels)
    by_level, size = sums @ influence, sums @ np.abs(influence)
    by_level -= np.outer(level_shares, influence.sum(axis=0))
    by_level[:, np.abs(by_level).sum(axis=0) < 1e-10 * size.sum(axis=0)] = 0  # zero by design
    functions = csr(by_level.T) @ selection(columns, regressors.width)

    values = fit.design_coefficients[columns]
    params = by_level.T @ values
    residual = (values - level_shares @ values)[block.codes[rows]] - z @ params
    coefficients = Coefficients(estimation, covariance, LabelledFunctions(labels, functions))
    every = np.ones(len(labels), bool)
    errors, notes = coefficients.errors(functions, every, "the projection's coefficients")
    naive = np.sqrt((concentration * residual**2) @ influence**2)
    if lost := total - nobs:
        notes.insert(0, f"{lost:,} rows with missing observables are left out.")
    table = pd.DataFrame({"coef": params, "se": errors, "naive": naive}, labels)
    return ProjectionEstimate(name, coefficients, table, nobs, tuple(notes))


def _observables(
    evaluator: Evaluator, text: str, is_collapsed: bool
) -> tuple[Array, list[str], Array]:
    """The rows that have them all, and the labels and columns of the projection's design."""
    right = text.rpartition("~")[2] if isinstance(text, str) else text
    parsed = parse(right, evaluator.frame.names, None)
    if any(term.absorbed for term in parsed.terms):
        raise KSSError("A projection's formula takes no bar. Write its categories as C(name).")
    spec = specify(parsed, Numeric(np.zeros((len(evaluator.frame), 1)), [""]), evaluator)
    warn(*spec.notes)
    complete = np.ones(len(evaluator.frame), bool)
    for name, variable in spec.variables.items():
        if is_collapsed and (any(variable.state.values()) or spans_rows(name)):
            raise needs_rows(f"In a projection, {name}")
        complete &= ~variable.missing
        if np.any(getattr(variable, "infinite", False)):
            raise KSSError(f"{name} is infinite in some rows. Correct them, or set them to NaN.")
    if not complete.any():
        raise KSSError(f"No row of the sample has all of {text!r}. Check those columns.")
    rows = np.flatnonzero(complete)
    coding = Coding(spec.take(rows))
    require_dense(len(rows), coding.count, "The projection's design", "Use fewer columns.")
    return rows, coding.all_labels(), coding.matrix(len(rows)).toarray()
