"""The leading eigenpairs of A v = λ S v, which show whether a component is weakly identified."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from kssreg._base.arrays import Array
from kssreg._inference.variance.leave_out_matrix import LeaveOutMatrix, squared_norm
from kssreg._linalg.conjugate_gradients import ROUGH
from kssreg._linalg.system import System
from kssreg.errors import KSSError

THRESHOLD = 0.1  # the paper's one-in-ten rule
_DENSE, _MOST_POWERS = 300, 8


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Nonzero eigenvalues by size, their orthonormal vectors over rows, and Σ λ² over all."""

    values: Array
    vectors: Array
    total: float

    @property
    def shares(self) -> Array:
        return self.values**2 / self.total

    @property
    def q(self) -> int:
        return int((self.shares >= THRESHOLD).sum())


def spectrum(kernel: LeaveOutMatrix, count: int, seed: int) -> Spectrum:
    """At least `count` eigenpairs, if there are so many, and all with a share of a tenth."""
    system = kernel.hat.system
    rng = np.random.default_rng([seed, 5])
    if is_small(system, count):
        values, vectors = _all_pairs(kernel)
        return _leading(values, vectors, max(count, 11), float(values @ values), kernel)
    values, vectors = _lanczos(kernel, min(count, system.rank - 1), rng)
    found = _leading(values, vectors, count, float(values @ values), kernel)
    rest = kernel.without(found.values, found.vectors)
    others = squared_norm(rest.plug_in_times, system.n, rng, found.total)
    found = replace(found, total=found.total + others)
    if found.q == count < 11:
        return spectrum(kernel, 11, seed)
    return found


def is_small(system: System, count: int = 3) -> bool:
    """Whether all eigenvalues cost less than a search for some."""
    return system.rank <= max(_DENSE, 4 * count) and system.rank * system.n <= 5e7


def is_spread(kernel: LeaveOutMatrix, start: Array) -> bool:
    """Whether a few powers rule out a share of a tenth. `start` is G X' times random signs.

    The mean of |B^p z|² is Σ λ^2p. Over eight probes, it is under a tenth of the largest λ^2p with
    a chance of one in a thousand.
    """
    system, columns, total, before = kernel.hat.system, start, 0.0, 1.0
    for power in range(1, _MOST_POWERS + 1):
        pushed = kernel.pushed(columns) / np.sqrt(total or 1)
        columns = system.solve(pushed, ROUGH)
        moment = float(np.einsum("ij,ij", pushed, columns)) / columns.shape[1]
        if power == 1:
            if not (total := moment) > 0:
                return False
            columns /= np.sqrt(total)
        elif 10 * moment < THRESHOLD**power:
            return True
        elif moment >= THRESHOLD * before:  # this ratio is a lower bound on the largest share
            return False
        else:
            before = moment
    return False


def _leading(
    values: Array, vectors: Array, count: int, total: float, kernel: LeaveOutMatrix
) -> Spectrum:
    order = np.argsort(-np.abs(values), kind="stable")[:count]
    order = order[np.abs(values[order]) > 1e-9 * np.abs(values).max()]
    return Spectrum(values[order], kernel.hat.system.x.times(vectors[:, order]), total)


def _all_pairs(kernel: LeaveOutMatrix) -> tuple[Array, Array]:
    system = kernel.hat.system
    units = np.zeros((system.width, system.rank))
    units[system.live, np.arange(system.rank)] = 1
    gram = system.gram.times(units)
    values, vectors = linalg.eigh(kernel.pushed(units)[system.live], gram[system.live])
    return values, units @ vectors


def _lanczos(kernel: LeaveOutMatrix, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """ARPACK needs a definite S, so each coefficient that the solver fixes at zero gets a 1 on
    the diagonal of S, and a 0 on that of A."""
    system = kernel.hat.system
    fixed = np.flatnonzero(~system.live)

    def operator(function: Any, diagonal: float) -> LinearOperator:
        def times(vector: Array) -> Array:
            free = vector.copy()
            free[fixed] = 0
            out = function(free)
            out[fixed] = diagonal * vector[fixed]
            return out

        return LinearOperator((system.width, system.width), times, dtype=float)

    # ARPACK's test of convergence is absolute for tiny eigenvalues, and these are of order 1/n.
    start = system.solve(kernel.pushed(system.coefficients(rng.standard_normal(system.n))))
    size = np.linalg.norm(system.x.times(start))
    if size == 0:
        raise KSSError("This quadratic form is zero whatever the data, so it has no variance.")
    try:
        values, vectors = eigsh(
            operator(lambda v: kernel.pushed(v) / size, 0),
            count,
            M=operator(system.gram.times, 1),
            Minv=operator(system.solve, 1),
            v0=start / size,
            ncv=min(system.rank, max(2 * count + 6, 14)),
            tol=1e-3,
            maxiter=300,
        )
    except ArpackError as error:
        raise KSSError(f"The eigenvalues did not converge ({error}). Pass q=0.") from error
    return values * size, vectors
