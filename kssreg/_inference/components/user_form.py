"""A variance component from a caller's own matrix A over params."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from kssreg._base.arrays import Sparse, csr, selection
from kssreg._base.checks import first_few, suggest
from kssreg._base.memory import require_memory
from kssreg._components.quadratic import SparseQuadratic
from kssreg._design.parameters import Parameters
from kssreg._inference.components.component_set import ComponentSet
from kssreg._inference.components.estimate import ComponentEstimate
from kssreg._inference.covariance import HELD, Covariance
from kssreg.errors import KSSError


def quadratic_form(
    component_set: ComponentSet, given: Any, parameters: Parameters
) -> ComponentEstimate:
    estimation = component_set.estimation
    fit, system = estimation.main, estimation.main.system
    if system is not estimation.system:
        raise KSSError("quadratic_form works on params, so it needs controls='joint'.")
    over_params = _read_matrix(given, parameters)
    used = np.flatnonzero(np.diff(over_params.indptr))
    over_params = over_params[used][:, used]
    picks = selection(used, parameters.count)
    functions = parameters.combine(picks)[0]
    quadratic = SparseQuadratic(
        system, (functions @ system.basis).T @ over_params @ functions @ system.basis
    )
    found = ComponentEstimate.of(
        "quadratic form", quadratic, estimation, component_set.shared_inference
    )
    # A is identified if A b is; one random combination of its rows tells.
    trial = csr((over_params @ np.random.default_rng(0).uniform(1, 2, len(used)))[None])
    combined = csr(trial @ functions)
    if not (parameters.combine(trial @ picks)[1].all() and system.identifies(combined).all()):
        reason = "A involves coefficients that the data do not identify."
        return replace(found, values=found.values * np.nan, reasons=(reason,))
    if Covariance(fit, "KSS").involves_held_level(combined).any():
        reason = f"A involves levels that have no leave-out variance: {HELD}"
        return replace(found, values=found.values * [1, 1, np.nan], reasons=(reason,))
    return found


def _read_matrix(given: Any, parameters: Parameters) -> Sparse:
    """The symmetric A over params, from A or from (A1, A2)."""
    count = parameters.count

    def read(matrix: Any, square: bool) -> Sparse:
        if isinstance(matrix, pd.DataFrame) and not pd.api.types.is_integer_dtype(matrix.columns):
            known = parameters.positions_in(" ".join(map(str, matrix.columns)))
            unknown = [label for label in matrix.columns if label not in known]
            if unknown:
                raise KSSError(
                    f"A has {first_few(unknown)}, not in params. {suggest(unknown[0], known)}"
                )
            place = selection([known[label] for label in matrix.columns], count)
            values = csr(matrix.loc[matrix.columns] if square else matrix) @ place
            matrix = place.T @ values if square else values
        matrix = csr(
            matrix if sparse.issparse(matrix) else np.atleast_2d(np.asarray(matrix, float))
        )
        if matrix.shape[1] != count or (square and matrix.shape[0] != count):
            raise KSSError(
                f"A is {matrix.shape[0]:,} x {matrix.shape[1]:,}, but there are {count:,} params. "
                "Give a square A over params, or a pair (A1, A2) with a column for each."
            )
        if not np.isfinite(matrix.data).all():
            raise KSSError("A has missing or infinite entries. Replace them with numbers.")
        return matrix

    if isinstance(given, tuple) and len(given) == 2:
        first, second = (read(matrix, False) for matrix in given)
        if first.shape != second.shape:
            raise KSSError("A1 and A2 have different numbers of rows. A is A1' A2, so match them.")
        size = min(np.diff(first.indptr) @ np.diff(second.indptr).astype(float), float(count) ** 2)
        require_memory(48 * size, "Multiplying A1' by A2", "Use component(), or sparser factors.")
        matrix = first.T @ second
    else:
        matrix = read(given, True)
    matrix = csr((matrix + matrix.T) / 2)
    matrix.eliminate_zeros()
    if not matrix.nnz:
        raise KSSError("A is zero, so the quadratic form is zero whatever the data. Check A.")
    return matrix
