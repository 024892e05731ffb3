"""An order of a sparse matrix's columns in which its Cholesky factor has little fill.

*Fill* is the entries that are zero in the matrix and not in its factor. The order is by approximate
minimum degree: CHOLMOD's if scikit-sparse imports, and otherwise this package's, in numba.
"""

import os
from typing import Any, Literal

import numpy as np
from scipy import sparse

from kssreg._base.arrays import Array, Sparse
from kssreg._base.checks import require_choice
from kssreg._linalg.cholesky.minimum_degree import minimum_degree
from kssreg.errors import KSSError

Backend = Literal["cholmod", "numba"]

# Hubs, the columns of very high degree, are put last without a search. They end in the factor's
# dense block anyway, and rescanning their lists of links would dominate the search.
_HUB_SCALE = 2  # times the root of the size: the most hubs, and the degree that a hub exceeds
_LEAST_HUB_DEGREE = 16  # a list up to this long is cheap to rescan in a graph of any size


def backend() -> Backend:
    """The library that finds orders. The environment variable KSSREG_BACKEND can choose it."""
    wanted = os.environ.get("KSSREG_BACKEND") or "auto"
    require_choice("KSSREG_BACKEND", wanted, ("auto", "cholmod", "numba"))
    if wanted == "numba":
        return "numba"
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


def fill_reducing_order(graph: Sparse, library: Backend, patience: float) -> tuple[Array, bool]:
    """The columns of `graph` in their order of elimination, and whether the search was finished.

    `graph` is a symmetric CSR structure with its diagonal. The numba search gives up once it has
    read `patience` links; its order is then valid, but has needless fill.
    """
    size = graph.shape[0]
    degree = np.diff(graph.indptr)
    hub_limit = int(_HUB_SCALE * np.sqrt(size))
    hubs = np.argsort(-degree, kind="stable")[:hub_limit]
    hubs = hubs[degree[hubs] > max(hub_limit, _LEAST_HUB_DEGREE)]
    ordinary = np.setdiff1d(np.arange(size), hubs, assume_unique=True)
    is_finished = True
    if len(ordinary) > 1:
        subgraph = graph[ordinary][:, ordinary] if len(hubs) else graph
        if library == "cholmod":
            order = _cholmod_order(subgraph)
        else:
            order, is_finished = minimum_degree(subgraph, patience)
        ordinary = ordinary[order]
    return np.concatenate([ordinary, hubs[::-1]]), is_finished


def _cholmod_order(graph: Sparse) -> Array:
    """CHOLMOD's approximate minimum degree order, by the old or new interface of scikit-sparse."""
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
