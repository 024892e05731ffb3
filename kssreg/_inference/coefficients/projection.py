"""An effect regressed on observables, such as the firm effects on firm size (KSS, section 8.5).

Each row's estimated effect, less the mean over rows, is regressed on that row's observables z,
under the model's weights. The coefficients of this *projection* are linear functions of the fit's
k coefficients, so their standard errors follow from the fit's covariance (KSS, equation 7). The
*naive* ones are the heteroscedasticity-robust errors of that second regression, which ignore that
the effects' estimation errors are correlated across rows.

An *effect* is a categorical term, and a *level* is one of its values. The fit's regressors have a
*block* of columns for it, in which `block.codes` is each row's level, and a *slot* is its intercept
or one of its slopes. `shares` are weights that sum to one over all rows of the fit.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from kssreg._base.arrays import EPS, Array, Sparse, csr, group_sums, selection
from kssreg._base.caller import warn
from kssreg._base.checks import first_few
from kssreg._base.memory import require_dense
from kssreg._components.decomposition import unidentified
from kssreg._components.estimation import Estimation
from kssreg._components.moments import Averager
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

_COLLINEAR = 100 * EPS  # of a column's norm; if earlier columns leave less of it, that is rounding
_CANCELLED = 1e-10  # of their absolute sum; weights that cancel to less are zero by design


@dataclass(frozen=True, eq=False)
class LabelledFunctions:
    """A few named linear functions of the coefficients, as the `labels` of a `Coefficients`."""

    names: list[str]  # one for each function
    functions: Sparse  # (names, k) a function in each row

    @property
    def count(self) -> int:
        return len(self.names)

    def all_labels(self) -> list[str]:
        return self.names

    def positions_in(self, text: str) -> Mapping[str, int]:
        """The positions of all the names, whether or not they occur in `text`."""
        return {label: j for j, label in enumerate(self.names)}

    def combine(self, weights: Sparse) -> tuple[Sparse, Array]:
        """The combinations `weights` @ functions, and a mask that says that all of them exist."""
        return csr(weights @ self.functions), np.ones(weights.shape[0], bool)


@dataclass(frozen=True, eq=False)
class ProjectionEstimate:
    """A fitted projection."""

    name: str  # of the effect
    coefficients: Coefficients  # gives tests and covariances of the projection's coefficients
    table: pd.DataFrame  # for each coefficient: "coef", "se", and the "naive" standard error
    nobs: int  # the rows of the data that have all the observables
    notes: tuple[str, ...]  # on rows that are left out and errors that are NaN, for the user


def project(
    estimation: Estimation,
    covariance: Covariance,
    name: str,
    text: str,
    scope: Mapping[str, Any],
) -> ProjectionEstimate:
    """Regress the effect `name` on the formula `text`, whose other names are found in `scope`."""
    name, predictor = find_effect(estimation.design, name)
    fit = covariance.fit
    all_rows = Averager(fit.system.n, fit.weights)
    if unidentified(fit.system, predictor, all_rows).any():
        raise KSSError(
            f"The data do not identify the effects of {name}, so there is no projection. "
            "Use prune='leave_one_out', or drop the collinear term."
        )
    sample = estimation.sample
    evaluator = Evaluator(sample.frame, {**sample.data.scope, **scope})
    complete, labels, z = _observables(evaluator, text)
    shares, nobs = all_rows.shares[complete], len(complete)

    weighted = np.sqrt(shares)[:, None] * z
    # `keep` marks the columns that add to earlier ones; weighted @ transform is orthonormal.
    keep, transform = orthonormalizer(weighted, _COLLINEAR * np.linalg.norm(weighted, axis=0))
    if not keep.all():
        raise KSSError(
            f"In the projection, {first_few(np.array(labels)[~keep])} is collinear with "
            "earlier columns. Leave it out."
        )
    basis = z @ transform  # orthonormal under `shares`, so that the solve below loses no digits
    # Each row's weight in each of the projection's coefficients, (rows, labels).
    influence = (
        shares[:, None] * basis @ np.linalg.solve(basis.T @ (shares[:, None] * basis), transform.T)
    )

    # Each level's weight in them, (levels, labels), allowing for the centring of the effects.
    regressors = fit.system.regressors
    # The effect has a single slot, held as (number of the block, number of the slot in it).
    block_number, slot = predictor.slots[0]
    block = regressors.blocks[block_number]
    columns = regressors.columns(block_number, slot)
    level_shares = np.bincount(block.codes, all_rows.shares)
    # A (levels, rows) matrix that adds rows up by level; `block.levels` is their number.
    sums = group_sums(block.codes[complete], block.levels)
    by_level = sums @ influence
    absolute = sums @ np.abs(influence)
    by_level -= np.outer(level_shares, influence.sum(axis=0))
    by_level[:, np.abs(by_level).sum(axis=0) < _CANCELLED * absolute.sum(axis=0)] = 0
    functions = csr(by_level.T) @ selection(columns, regressors.width)

    effects = fit.design_coefficients[columns]
    params = by_level.T @ effects
    residual = (effects - level_shares @ effects)[block.codes[complete]] - z @ params
    coefficients = Coefficients(estimation, covariance, LabelledFunctions(labels, functions))
    identified = np.ones(len(labels), bool)
    errors, notes = coefficients.errors(functions, identified, "the projection's coefficients")
    naive = np.sqrt(residual**2 @ influence**2)
    if incomplete := sample.n - nobs:
        notes.insert(0, f"{incomplete:,} rows with missing observables are left out.")
    table = pd.DataFrame({"coef": params, "se": errors, "naive": naive}, labels)
    return ProjectionEstimate(name, coefficients, table, nobs, tuple(notes))


def _observables(evaluator: Evaluator, text: str) -> tuple[Array, list[str], Array]:
    """The positions of the rows that have every observable, the labels of the projection's
    columns, and those columns on those rows, (rows, labels)."""
    right_side = text.rpartition("~")[2] if isinstance(text, str) else text
    parsed = parse(right_side, evaluator.frame.names, None)
    if any(term.absorbed for term in parsed.terms):
        raise KSSError("A projection's formula takes no bar. Write its categories as C(name).")
    # `specify` evaluates a whole model, so it gets an outcome that is never used.
    no_outcome = Numeric(np.zeros((len(evaluator.frame), 1)), [""])
    spec = specify(parsed, no_outcome, evaluator)
    warn(*spec.notes)
    is_complete = np.ones(len(evaluator.frame), bool)
    for name, variable in spec.variables.items():
        is_complete &= ~variable.missing
        if np.any(getattr(variable, "infinite", False)):
            raise KSSError(f"{name} is infinite in some rows. Correct them, or set them to NaN.")
    if not is_complete.any():
        raise KSSError(f"No row of the sample has all of {text!r}. Check those columns.")
    rows = np.flatnonzero(is_complete)
    # Codes the terms as statsmodels would, with a dummy for all but a reference level.
    coding = Coding(spec.take(rows))
    require_dense(len(rows), coding.count, "The projection's design", "Use fewer columns.")
    return rows, coding.all_labels(), coding.matrix(len(rows)).toarray()
