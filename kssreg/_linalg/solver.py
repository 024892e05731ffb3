"""Choose between a Cholesky factor and conjugate gradients for the Schur complement R.

R is what is left of the normal equations once the largest effect is eliminated. With worker and
firm effects it is a Laplacian on the firms. Exact leverages need its factor, whose cost grows with
the cube of its dense block; random projections ("jla") need only solves.
"""

from kssreg._base.memory import has_room, require_memory
from kssreg._base.options import Method
from kssreg._linalg.cholesky.factor import Cholesky
from kssreg._linalg.cholesky.symbolic import Symbolic
from kssreg._linalg.conjugate_gradients import ConjugateGradients
from kssreg._linalg.elimination import Elimination

Solver = Cholesky | ConjugateGradients

EXACT_COST = 2e12  # flops; "auto" factors R up to here, which is under a minute on two cores
_FACTOR_COST = 2e5  # flops per entry of R; beyond it, "jla" is quicker by conjugate gradients
_CHEAP_FACTOR = 2e9  # flops; so small a factor costs next to nothing, whatever the size of R
_TRIAL_FIRST_COLUMNS = (
    10_000  # columns of R; beyond it, a trial solve costs much less than finding an order
)


def choose_solver(
    elimination: Elimination, method: Method, existing: Solver | None = None
) -> Solver:
    """The solver for R: its factor if `method` and the factor's cost allow, or else iterations.

    The cost comes from the symbolic factorisation, before anything large is allocated. An
    `existing` solver is reused if it is of the chosen kind.
    """
    factor = existing if isinstance(existing, Cholesky) else None
    iterative = existing if isinstance(existing, ConjugateGradients) else None
    if (
        method == "jla"
        and elimination.is_laplacian
        and len(elimination.floor) > _TRIAL_FIRST_COLUMNS
    ):
        iterative = iterative or ConjugateGradients.of(elimination)
        # A graph whose diagonal is preconditioner enough is well connected: its factor is dense.
        if not iterative.laplacians:
            return iterative
    symbolic = elimination.symbolic
    if method == "exact" and not symbolic.is_finished and factor is None:
        symbolic = Symbolic(symbolic.upper)  # seek the order again, with no limit on the search
    memory = symbolic.memory if factor is None else 0.0
    if method == "exact":
        require_memory(
            memory,
            f"The exact method, with a dense block of {symbolic.dense_block:,} effects,",
            "Use method='jla' or 'auto', or a machine with more memory.",
        )
    else:
        jla_limit = max(_CHEAP_FACTOR, _FACTOR_COST * symbolic.upper.nnz)
        limit = EXACT_COST if method == "auto" else jla_limit
        if symbolic.cost > limit or not has_room(memory):
            return iterative or ConjugateGradients.of(elimination)
    return factor or Cholesky(symbolic, elimination.schur, elimination.floor)
