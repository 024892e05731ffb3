"""The leading eigenpairs of A v = λ S v, which show whether a component is weakly identified."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from .._arrays import Array
from ..errors import KSSError
from .kernel import Kernel, squared_norm

THRESHOLD = 0.1  # the paper's one-in-ten rule
_DENSE = 300


@dataclass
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


def spectrum(kernel: Kernel, count: int, seed: int) -> Spectrum:
    """At least `count` eigenpairs, if there are so many, and all with a share of a tenth."""
    system = kernel.hat.system
    rng = np.random.default_rng([seed, 5])
    if system.rank <= max(_DENSE, 4 * count) and system.rank * system.n <= 5e7:
        values, vectors = _all_pairs(kernel)
        return _leading(values, vectors, max(count, 11), float(values @ values), kernel)
    values, vectors = _lanczos(kernel, min(count, system.rank - 1), rng)
    found = _leading(values, vectors, count, float(values @ values), kernel)
    rest = kernel.without(found.values, found.vectors)
    found.total += squared_norm(rest.plug_in_times, system.n, rng, found.total)
    if found.q == count < 11:
        return spectrum(kernel, 11, seed)
    return found


def _leading(values: Array, vectors: Array, count: int, total: float, kernel: Kernel) -> Spectrum:
    order = np.argsort(-np.abs(values), kind="stable")[:count]
    order = order[np.abs(values[order]) > 1e-9 * np.abs(values).max()]
    return Spectrum(values[order], kernel.hat.system.x.times(vectors[:, order]), total)


def _all_pairs(kernel: Kernel) -> tuple[Array, Array]:
    system = kernel.hat.system
    units = np.zeros((system.width, system.rank))
    units[system.live, np.arange(system.rank)] = 1
    gram = system.gram.times(units)
    values, vectors = linalg.eigh(kernel.pushed(units)[system.live], gram[system.live])
    return values, units @ vectors


def _lanczos(kernel: Kernel, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """ARPACK, on the coefficients that the solver does not fix at zero, where S is definite."""
    system = kernel.hat.system
    live = np.flatnonzero(system.live)

    def padded(values: Array) -> Array:
        out = np.zeros((system.width, *values.shape[1:]))
        out[live] = values
        return out

    def operator(function: Any) -> LinearOperator:
        shape = (len(live), len(live))
        return LinearOperator(shape, lambda v: function(padded(v))[live], dtype=float)

    # ARPACK's test of convergence is absolute for tiny eigenvalues, and these are of order 1/n.
    start = system.solve(kernel.pushed(system.coefficients(rng.standard_normal(system.n))))
    size = np.linalg.norm(system.x.times(start))
    if size == 0:
        raise KSSError("This quadratic form is zero whatever the data, so it has no variance.")
    try:
        values, vectors = eigsh(
            operator(lambda v: kernel.pushed(v) / size),
            count,
            M=operator(system.gram.times),
            Minv=operator(system.solve),
            v0=start[live] / size,
            ncv=min(len(live), max(2 * count + 6, 14)),
            tol=1e-3,
            maxiter=300,
        )
    except ArpackError as error:
        raise KSSError(f"The eigenvalues did not converge ({error}). Pass q=0.") from error
    return values * size, padded(vectors)
