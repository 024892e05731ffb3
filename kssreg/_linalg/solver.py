"""Choose between a Cholesky factor and conjugate gradients for the Schur complement R.

R is what is left of the normal equations once the largest effect is eliminated. With worker and
firm effects it is a Laplacian on the firms. Exact leverages need its factor, whose cost grows with
the cube of its dense block; random projections ("jla") need only solves. The factor also
visits every *pair* of firms that share a worker, which on a dense panel can cost as much again.

`method` is "exact", "jla" or "auto". The factor's *dense block* is its largest part that is stored
as a full triangle, and a `Symbolic` is its plan: an order of the columns, with the cost and
memory. A *bottleneck* is a group of firms that few movers join to the others; making a
`ConjugateGradients` runs a *trial* solve that looks for one, and its `laplacians` are empty if R's
diagonal was preconditioner enough. Of the `Elimination`, `schur` is R's values, `floor` has a
least pivot for each column, `is_laplacian` means two effects without slopes, and `has_many_busy`
means that very many firms have many movers.

`pairs.count` is the number of pairs, and `has_few_pairs` says that it is a small multiple of the
*links*, the nonzeros of the workers-by-firms `coupling`. `product_size` is the entries that one
product with R reads. `symbolic.upper` is R's upper triangle, and `is_finished` is False if the
search for an order gave up early. `is_well_connected` is stricter than empty `laplacians`: the
trial also found no small eigenvalue.
"""

from kssreg._base.memory import has_room, require_memory
from kssreg._base.options import Method
from kssreg._base.parallel import together
from kssreg._linalg.cholesky.factor import Cholesky
from kssreg._linalg.cholesky.symbolic import Symbolic
from kssreg._linalg.conjugate_gradients import ConjugateGradients
from kssreg._linalg.elimination import Elimination
from kssreg._linalg.pairs import BYTES_PER_ENTRY

Solver = Cholesky | ConjugateGradients

# Costs are in flops at the speed of a dense matrix product.
EXACT_COST = 2e12  # "auto" factors R up to here, which is under a minute on two cores
_FACTOR_COST = 2e5  # per entry that a product with R reads; beyond it, "jla" is quicker iterating
_CHEAP_FACTOR = 2e9  # so small a factor costs next to nothing, whatever the size of R
_PAIR_COST = 1e3  # of visiting a pair of one worker's firms, as often as an exact fit does
_ENTRY_COST = 1e4  # of an entry of R, for its place in the factor and the passes over it
_BYTES_PER_LINK = 150  # of a worker and a firm, for the stages that follow the factor
_TRIAL_FIRST_COLUMNS = 10_000  # of R; beyond it, a trial solve costs much less than an order


def choose_solver(
    elimination: Elimination, method: Method, existing: Solver | None = None
) -> Solver:
    """The solver for R: its factor if `method`, the cost and the memory allow, or else iterations.

    The plan is made before anything large is allocated: first from the number of pairs, and then
    from the symbolic factorisation. An `existing` solver is reused if it is of the chosen kind.
    """
    factor = existing if isinstance(existing, Cholesky) else None
    iterative = existing if isinstance(existing, ConjugateGradients) else None
    if method == "exact":
        return factor or _factor(elimination, _exact_plan(elimination))
    if elimination.is_laplacian and _deserves_trial(elimination, method):
        iterative = iterative or ConjugateGradients.of(elimination)
        # Without bottlenecks, iterations are few and the factor is dense.
        if iterative.is_well_connected or (method == "jla" and not iterative.laplacians):
            return iterative
    if _is_affordable(elimination, method, is_allocated=factor is not None):
        return factor or _factor(elimination, elimination.symbolic)
    return iterative or ConjugateGradients.of(elimination)


def is_well_connected(solver: Solver) -> bool:
    """Whether the solver iterates on a graph that its trial showed to have no bottleneck."""
    return isinstance(solver, ConjugateGradients) and solver.is_well_connected


def _deserves_trial(elimination: Elimination, method: Method) -> bool:
    """Whether R would not be factored if a trial solve showed its graph to be well connected."""
    if method == "auto":
        return elimination.has_many_busy
    return len(elimination.floor) > _TRIAL_FIRST_COLUMNS or not elimination.has_few_pairs


def _is_affordable(elimination: Elimination, method: Method, is_allocated: bool) -> bool:
    """Whether the factor is within the cost that `method` allows, and leaves room in memory."""
    pairs = elimination.pairs
    limit = EXACT_COST
    if method == "jla":
        limit = max(_CHEAP_FACTOR, _FACTOR_COST * elimination.product_size)
    if not elimination.has_few_pairs:  # few are among the costs that every fit has for its rows
        limit -= _PAIR_COST * pairs.count
    if limit < 0 or not (is_allocated or has_room(BYTES_PER_ENTRY * pairs.most_entries)):
        return False
    symbolic = elimination.symbolic
    is_quick = symbolic.cost + _ENTRY_COST * symbolic.upper.nnz <= limit
    return is_quick and (is_allocated or has_room(_memory(symbolic)))


def _exact_plan(elimination: Elimination) -> Symbolic:
    """The plan of R's factor, whatever it costs. Raises if it would not fit in memory."""
    symbolic = elimination.symbolic
    if not symbolic.is_finished:
        symbolic = Symbolic(symbolic.upper)  # seek the order again, with no limit on the search
    require_memory(
        _memory(symbolic) + _BYTES_PER_LINK * elimination.coupling.nnz,
        f"The exact method, with a dense block of {symbolic.dense_block:,} effects,",
        "Use method='jla' or 'auto', or a machine with more memory.",
    )
    return symbolic


def _memory(symbolic: Symbolic) -> float:
    """The bytes of the factor, and of the matrices that a fit holds at the entries of R."""
    return symbolic.memory + BYTES_PER_ENTRY * symbolic.upper.nnz


def _factor(elimination: Elimination, symbolic: Symbolic) -> Cholesky:
    schur, _ = together(lambda: elimination.schur, lambda: symbolic.layout, symbolic.upper.nnz)
    return Cholesky(symbolic, schur, elimination.floor)
