"""A variance component β'Aβ from a caller's own matrix A, behind `KSSResults.quadratic_form`.

The caller's A is over `params`, the coefficients in statsmodels' coding. Each of those is a linear
*function* of the regressors' coefficients, which keep every level, and those in turn of the
*internal* ones that the solver works in. A is carried over to the last, and estimated there.

`parameters.combine` gives such functions, and `system.basis` takes internal coefficients to the
regressors'. `estimation.main` is the fit that gives the components; its `system` is the whole
model's unless controls were partialled out. A component's `values` are its plug-in, homoscedastic
and leave-out estimates. A *nested* level of a categorical term has all its rows in one cluster, and
is left out with it. The fit's `rule` is a `WholeWorkerRule` if whole workers are left out.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from kssreg._base.arrays import Sparse, csr, selection
from kssreg._base.checks import first_few, suggest
from kssreg._base.memory import require_memory
from kssreg._components.decomposition import WORKER_MEANS
from kssreg._components.quadratic import SparseQuadratic
from kssreg._design.parameters import Parameters
from kssreg._inference.components.component_set import ComponentSet
from kssreg._inference.components.estimate import ComponentEstimate
from kssreg._inference.covariance import NESTED_REASON, Covariance
from kssreg._leaveout.whole_workers import WholeWorkerRule
from kssreg.errors import KSSError

_ROUNDING = 1e-12  # of A's largest entry: what is left of entries that cancel
_BYTES_PER_ENTRY = 48  # of A1' A2: room for four sparse copies while it is made symmetric


def quadratic_form(
    component_set: ComponentSet, matrix: Any, parameters: Parameters
) -> ComponentEstimate:
    """The component of `matrix`, which is A or a pair (A1, A2) that stands for A1' A2.

    All its estimates are NaN if the data do not identify it. The leave-out one alone is NaN if it
    needs the errors' variance along a level that lies wholly inside a cluster.
    """
    estimation = component_set.estimation
    fit, system = estimation.main, estimation.main.system
    if system is not estimation.system:
        raise KSSError("quadratic_form works on params, so it needs controls='joint'.")
    a = _read_symmetric(matrix, parameters)
    used = np.flatnonzero(np.diff(a.indptr))  # the params that A involves
    a = a[used][:, used]
    picks = selection(used, parameters.count)
    functions, _ = parameters.combine(picks)
    quadratic = SparseQuadratic(system, (functions @ system.basis).T @ a @ functions @ system.basis)
    component = ComponentEstimate.of(
        "quadratic form", quadratic, estimation, component_set.shared_inference
    )
    # β'Aβ is identified if Aβ is; one random combination of A's rows tells.
    random_row = csr((a @ np.random.default_rng(0).uniform(1, 2, len(used)))[None])
    random_function = csr(random_row @ functions)
    _, exists = parameters.combine(random_row @ picks)
    if not (exists.all() and system.identifies(random_function).all()):
        reason = "A involves coefficients that the data do not identify."
        return replace(component, values=component.values * np.nan, reasons=(reason,))
    if Covariance(fit, "KSS").involves_nested_level(random_function).any():
        # That rule needs each cluster to lie within one worker, as under leave_out="worker".
        # Leaving out matches, or clusters of several workers, gives another.
        if isinstance(fit.rule, WholeWorkerRule) and not _squares_a_worker(quadratic, fit.rule):
            # The estimate stands, with a note on what its standard error assumes.
            return replace(component, reasons=(WORKER_MEANS,))
        reason = f"A involves levels that have no leave-out variance: {NESTED_REASON}"
        return replace(component, values=component.values * [1, 1, np.nan], reasons=(reason,))
    return component


def _squares_a_worker(quadratic: SparseQuadratic, rule: WholeWorkerRule) -> bool:
    """Whether A multiplies two coefficients that are left out with the same worker."""
    # `unestimable` is a (k,) mask of the coefficients of nested levels.
    is_nested, regressors = rule.unestimable, rule.system.regressors
    assert is_nested is not None
    entries = quadratic.matrix.tocoo()
    is_large = np.abs(entries.data) > _ROUNDING * np.abs(entries.data).max(initial=0)
    among_nested = is_large & is_nested[entries.row] & is_nested[entries.col]
    row, column = entries.row[among_nested], entries.col[among_nested]
    # The workers' `size` coefficients come first, worker by worker, one for each of the `slots`:
    # the intercept and any slopes.
    workers = regressors.blocks[0]
    same_worker = row // len(workers.slots) == column // len(workers.slots)
    # A nested coefficient of a later term is not traced to its worker, so it always counts.
    return bool((same_worker | (np.maximum(row, column) >= workers.size)).any())


def _read_symmetric(matrix: Any, parameters: Parameters) -> Sparse:
    """The symmetric part of A, (params, params), from A or from (A1, A2)."""
    if isinstance(matrix, tuple) and len(matrix) == 2:
        first, second = (_read_matrix(factor, parameters, is_square=False) for factor in matrix)
        if first.shape != second.shape:
            raise KSSError("A1 and A2 have different numbers of rows. A is A1' A2, so match them.")
        products = np.diff(first.indptr) @ np.diff(second.indptr).astype(float)
        require_memory(
            _BYTES_PER_ENTRY * min(products, float(parameters.count) ** 2),
            "Multiplying A1' by A2",
            "Use component(), or sparser factors.",
        )
        a = first.T @ second
    else:
        a = _read_matrix(matrix, parameters, is_square=True)
    a = csr((a + a.T) / 2)
    a.eliminate_zeros()
    if not a.nnz:
        raise KSSError("A is zero, so the quadratic form is zero whatever the data. Check A.")
    return a


def _read_matrix(matrix: Any, parameters: Parameters, is_square: bool) -> Sparse:
    """A matrix with a column for each of params. A DataFrame may label only those that it uses."""
    count = parameters.count
    if isinstance(matrix, pd.DataFrame) and not pd.api.types.is_integer_dtype(matrix.columns):
        positions = parameters.positions_in(" ".join(map(str, matrix.columns)))
        unknown = [label for label in matrix.columns if label not in positions]
        if unknown:
            raise KSSError(
                f"A has {first_few(unknown)}, not in params. {suggest(unknown[0], positions)}"
            )
        picks = selection([positions[label] for label in matrix.columns], count)
        widened = csr(matrix.loc[matrix.columns] if is_square else matrix) @ picks
        matrix = picks.T @ widened if is_square else widened
    matrix = csr(matrix if sparse.issparse(matrix) else np.atleast_2d(np.asarray(matrix, float)))
    if matrix.shape[1] != count or (is_square and matrix.shape[0] != count):
        raise KSSError(
            f"A is {matrix.shape[0]:,} x {matrix.shape[1]:,}, but there are {count:,} params. "
            "Give a square A over params, or a pair (A1, A2) with a column for each."
        )
    if not np.isfinite(matrix.data).all():
        raise KSSError("A has missing or infinite entries. Replace them with numbers.")
    return matrix
