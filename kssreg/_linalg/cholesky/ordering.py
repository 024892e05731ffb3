"""Fill-reducing orders: CHOLMOD's where scikit-sparse imports, else our own."""

import os
from typing import Any

import numpy as np
from scipy import sparse

from kssreg._base.arrays import Array, Sparse
from kssreg._base.checks import require_choice
from kssreg._linalg.cholesky.minimum_degree import minimum_degree
from kssreg.errors import KSSError


def backend() -> str:
    """ "cholmod" or "numba". The environment variable KSSREG_BACKEND overrides the choice."""
    wanted = os.environ.get("KSSREG_BACKEND") or "auto"
    require_choice("KSSREG_BACKEND", wanted, ("auto", "cholmod", "numba"))
    if wanted == "numba":
        return wanted
    try:
        import sksparse.cholmod  # noqa: F401
    except (ImportError, ValueError) as error:  # ValueError: built against another NumPy
        if wanted == "cholmod":
            raise KSSError(
                f"KSSREG_BACKEND is 'cholmod', but scikit-sparse does not import ({error}). "
                "Install kssreg[cholmod], or unset the variable."
            ) from error
        return "numba"
    return "cholmod"


def fill_reducing_order(graph: Sparse, library: str, patience: float) -> tuple[Array, bool]:
    """As `minimum_degree`, by either library."""
    size = graph.shape[0]
    # Hubs end in the dense block anyway, and rescanning their lists dominates the search.
    degree = np.diff(graph.indptr)
    most = int(2 * np.sqrt(size))
    hubs = np.argsort(-degree, kind="stable")[:most]
    hubs = hubs[degree[hubs] > max(most, 16)]
    rest, is_finished = np.setdiff1d(np.arange(size), hubs, assume_unique=True), True
    if len(rest) > 1:
        inner = graph[rest][:, rest] if len(hubs) else graph
        order, is_finished = (
            (_cholmod_order(inner), True)
            if library == "cholmod"
            else minimum_degree(inner, patience)
        )
        rest = rest[order]
    return np.concatenate([rest, hubs[::-1]]), is_finished


def _cholmod_order(graph: Sparse) -> Array:
    from sksparse import cholmod

    module: Any = cholmod
    matrix = sparse.csc_matrix((np.ones(graph.nnz), graph.indices, graph.indptr), graph.shape)
    matrix.sort_indices()
    if hasattr(module, "analyze"):  # scikit-sparse 0.4
        return np.array(module.analyze(matrix, mode="simplicial", ordering_method="amd").P())
    factor = module.CholeskyFactor(
        sparse.csc_array(matrix), order="amd", supernodal_mode="simplicial"
    )
    return np.array(factor.get_perm())
