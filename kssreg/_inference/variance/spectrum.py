"""The leading eigenpairs of a component, which show whether it is weakly identified.

For a component θ = β'Aβ on the n x k regressors X, with S = X'X, they solve Av = λSv. The λ are
the nonzero eigenvalues of B = XS⁻¹AS⁻¹X', whose orthonormal eigenvectors are Xv. An eigenvalue's
*share* is λ² over the sum of all λ². The normal approximation needs every share to be small (KSS,
Theorem 2); the q directions with a large one are *weakly identified* (KSS, section 5).

A `c_matrix` is the component's leave-out matrix, which serves here to apply A and B. A *probe* is
a vector of random signs on the rows.

A `c_matrix`'s `a_times` applies A, `plug_in_times` applies B, and `without` takes eigenpairs out of
B. Its `hat.system` is the normal equations: `x` is X, `gram` is S, `solve` applies S⁻¹, `width` is
k, and `live` marks the coefficients that are estimated, and not fixed at zero.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from kssreg._base.arrays import Array
from kssreg._inference.variance.leave_out_matrix import LeaveOutMatrix, squared_norm
from kssreg._linalg.conjugate_gradients import ROUGH_TOLERANCE
from kssreg._linalg.system import System
from kssreg.errors import KSSError

THRESHOLD = 0.1  # the least share of a weakly identified direction (KSS, section 6.2)
USUAL_COUNT = 3  # eigenpairs that are sought at first; diagnostics show as many
_ENOUGH_COUNT = 11  # at most ten shares reach the threshold, so the eleventh is below it
_ZERO_EIGENVALUE = 1e-9  # of the largest; what is smaller is rounding
_STREAM = 5  # joins the seed, so that these draws are independent of the package's others

_DENSE = 300  # up to this rank of X, all eigenvalues cost less than a search for some
_DENSE_PER_PAIR = 4  # and so they do if a quarter of them are wanted
_DENSE_ENTRIES = 5e7  # rank times rows, which bounds the memory of that route

# The mean of |B^p z|² over eight probes z is under a tenth of the largest λ^2p with a chance of
# one in a thousand.
SPREAD_PROBES = 8
_SPREAD_MARGIN = 10
_MOST_POWERS = 8  # each costs a solve; after these, the eigenvalues are sought

_LANCZOS_TOLERANCE = 1e-3  # loose, as the eigenpairs serve intervals and no estimate
_LANCZOS_ITERATIONS = 300  # restarts, after which the search is given up
_SPARE_LANCZOS_VECTORS = 6  # beyond two for each eigenpair, which ARPACK advises as the least
_LEAST_LANCZOS_VECTORS = 14  # however few eigenpairs are wanted


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The m leading eigenpairs of B."""

    values: Array  # (m,) nonzero eigenvalues, by falling absolute value
    vectors: Array  # (n, m) their orthonormal eigenvectors, the paper's w
    total: float  # Σ λ² over all eigenvalues, not only these

    @property
    def shares(self) -> Array:
        return self.values**2 / self.total

    @property
    def q(self) -> int:
        """The number of weakly identified directions."""
        return int((self.shares >= THRESHOLD).sum())


def spectrum(c_matrix: LeaveOutMatrix, count: int, seed: int) -> Spectrum:
    """At least `count` eigenpairs, if there are so many, and all that are weakly identified."""
    system = c_matrix.hat.system
    rng = np.random.default_rng([seed, _STREAM])
    if is_small(system, count):
        values, vectors = _all_pairs(c_matrix)
        total = float(values @ values)
        return _leading(values, vectors, max(count, _ENOUGH_COUNT), total, system)
    values, vectors = _lanczos(c_matrix, min(count, system.rank - 1), rng)
    leading = _leading(values, vectors, count, float(values @ values), system)
    # B less the eigenpairs just found. Its squared entries sum to the other eigenvalues' squares.
    remainder = c_matrix.without(leading.values, leading.vectors)
    other_squares = squared_norm(remainder.plug_in_times, system.n, rng, leading.total)
    leading = replace(leading, total=leading.total + other_squares)
    if leading.q == count < _ENOUGH_COUNT:  # all are weak, so the next may be too
        return spectrum(c_matrix, _ENOUGH_COUNT, seed)
    return leading


def is_small(system: System, count: int = USUAL_COUNT) -> bool:
    """Whether all eigenvalues cost less than a search for `count` of them."""
    most_rank = max(_DENSE, _DENSE_PER_PAIR * count)
    return system.rank <= most_rank and system.rank * system.n <= _DENSE_ENTRIES


def is_spread(c_matrix: LeaveOutMatrix, solved_probes: Array) -> bool:
    """Whether a few powers of B rule out a weakly identified direction. The paper has no such step.

    `solved_probes`, (k, SPREAD_PROBES), is S⁻¹X'z for probes z. The mean of |B^p z|² is Σ λ^2p,
    which over (Σ λ²)^p is the sum of the shares to the power p, and so bounds the largest.
    """
    system = c_matrix.hat.system
    columns = solved_probes
    sum_of_squares = 0.0  # Σ λ², once the first power has given it
    previous_sum = 1.0  # the shares themselves sum to one
    for power in range(1, _MOST_POWERS + 1):
        right = c_matrix.a_times(columns) / np.sqrt(sum_of_squares or 1)
        columns = system.solve(right, ROUGH_TOLERANCE)
        power_sum = float(np.einsum("ij,ij", right, columns)) / columns.shape[1]
        if power == 1:
            sum_of_squares = power_sum
            if not sum_of_squares > 0:
                return False
            columns /= np.sqrt(sum_of_squares)
        elif _SPREAD_MARGIN * power_sum < THRESHOLD**power:
            return True
        elif power_sum >= THRESHOLD * previous_sum:  # the largest share is at least their ratio
            return False
        else:
            previous_sum = power_sum
    return False


def _leading(values: Array, vectors: Array, count: int, total: float, system: System) -> Spectrum:
    """The `count` largest nonzero eigenvalues, with their `vectors` v turned into Xv."""
    order = np.argsort(-np.abs(values), kind="stable")[:count]
    order = order[np.abs(values[order]) > _ZERO_EIGENVALUE * np.abs(values).max()]
    return Spectrum(values[order], system.x.times(vectors[:, order]), total)


def _all_pairs(c_matrix: LeaveOutMatrix) -> tuple[Array, Array]:
    """Every λ, (rank,), and v, (k, rank), from dense A and S on the estimated coefficients."""
    system = c_matrix.hat.system
    unit_vectors = np.zeros((system.width, system.rank))
    unit_vectors[system.live, np.arange(system.rank)] = 1
    gram = system.gram.times(unit_vectors)
    values, vectors = linalg.eigh(c_matrix.a_times(unit_vectors)[system.live], gram[system.live])
    return values, unit_vectors @ vectors


def _lanczos(c_matrix: LeaveOutMatrix, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """The `count` largest λ in absolute value, and their v, (k, count), by ARPACK.

    ARPACK needs a definite S, so each coefficient that the solver fixes at zero gets a 1 on the
    diagonal of S, and a 0 on the diagonal of A.
    """
    system = c_matrix.hat.system
    fixed = np.flatnonzero(~system.live)

    def operator(multiply: Callable[[Array], Array], diagonal: float) -> LinearOperator:
        def times(vector: Array) -> Array:
            free = vector.copy()
            free[fixed] = 0
            product = multiply(free)
            product[fixed] = diagonal * vector[fixed]
            return product

        return LinearOperator((system.width, system.width), times, dtype=float)

    # ARPACK's test of convergence is absolute for tiny eigenvalues, and these are of order 1/n,
    # so A is divided by a rough norm of B.
    start = system.solve(c_matrix.a_times(system.coefficients(rng.standard_normal(system.n))))
    norm = np.linalg.norm(system.x.times(start))
    if norm == 0:
        raise KSSError("This quadratic form is zero whatever the data, so it has no variance.")
    try:
        values, vectors = eigsh(
            operator(lambda v: c_matrix.a_times(v) / norm, 0),
            count,
            M=operator(system.gram.times, 1),
            Minv=operator(system.solve, 1),
            v0=start / norm,
            ncv=min(system.rank, max(2 * count + _SPARE_LANCZOS_VECTORS, _LEAST_LANCZOS_VECTORS)),
            tol=_LANCZOS_TOLERANCE,
            maxiter=_LANCZOS_ITERATIONS,
        )
    except ArpackError as error:
        raise KSSError(f"The eigenvalues did not converge ({error}). Pass q=0.") from error
    return values * norm, vectors
