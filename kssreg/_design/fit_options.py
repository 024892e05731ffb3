"""The options of a fit, and the settings of the random projections that they call for.

A fit is either exact, from a Cholesky factor, or uses JLA: the Johnson-Lindenstrauss approximation
of leverages and traces by random projections (KSS, Section 1.2). A *draw* is one random vector, and
the spread between *batches* of draws measures the simulation error.

R is the Schur complement: what is left of X'X for the sparse columns once the largest block of
dummies (the workers) is eliminated. With two effects it is a Laplacian on firms. Beyond the paper,
JLA takes the leading *directions* of R⁻¹, the bottlenecks of the mobility network, exactly.

A `System` is the normal equations, and is `factored` if R has a Cholesky factor. A *match* is the
rows of one worker at one firm, and each of a worker's matches but the first counts as a *move*.
"""

from dataclasses import dataclass
from typing import get_args

from kssreg._base.checks import require_choice, require_count
from kssreg._base.options import Controls, Method
from kssreg._leaveout.jla.leverages import FEW_DIRECTIONS, JLASettings
from kssreg._linalg.system import System

_FEWEST_DRAWS = 8  # that a caller may ask for: four batches of two
# The noise of the leverages averages out over the moves between firms, so many moves need few
# draws. Each pair is (at least so many moves, the draws to start with).
_FIRST_DRAWS = ((250_000, 16), (100_000, 32))
_DEFAULT_DRAWS = 64  # with fewer moves than those
_FEWEST_BATCHES = 8  # to measure the simulation error
# With this many moves the error is so small that a rough measure of it, from fewer batches, serves.
_VERY_MANY_MOVES = 1_000_000
_FEWEST_ROUGH_BATCHES = 4
_MOST_DIRECTIONS = 256  # each costs solves, and a dense vector as long as R is wide
_COLUMNS_PER_DIRECTION = 8  # of R, at least, so that the directions are a small part of it


@dataclass(frozen=True)
class FitOptions:
    """The options of `fit` that decide the numbers. The fields are saved in files by name.

    Attributes
    ----------
    method : {"auto", "exact", "jla"}
        How leverages and traces are found; "auto" is exact if the factor is affordable.
    controls : {"joint", "partial"}
        Whether the controls are fitted with the effects, or taken off y first.
    center : bool
        Whether y is centred in the leave-out error variances. The paper does not centre it.
    draws : int or None
        The number of JLA draws; None raises it until the simulation error is negligible.
    seed : int
        The seed of the fit's random draws.
    top : int or None
        The number of directions taken exactly. The estimation sets it, not the caller.
    """

    method: Method = "auto"
    controls: Controls = "joint"
    center: bool = True
    draws: int | None = None
    seed: int = 0
    top: int | None = None

    def __post_init__(self) -> None:
        require_choice("method", self.method, get_args(Method))
        require_choice("controls", self.controls, get_args(Controls))
        if self.draws is not None:
            require_count("draws", self.draws, _FEWEST_DRAWS)
        require_count("seed", self.seed, 0)

    def jla_settings(self, system: System) -> JLASettings | None:
        """The first JLA settings to try on a system, or None if the fit is exact."""
        if self.method != "jla" and system.factored:
            return None
        if self.top is not None:
            directions = self.top
        elif system.factored:  # solves are cheap
            directions = most_directions(system)
        else:
            directions = FEW_DIRECTIONS  # a small count, as each now costs iterative solves
        directions = min(directions, most_directions(system))
        # `is_laplacian`: the sparse columns are just two sets of dummies. `cluster_size` is the
        # number of rows that all but a few clusters stay within; 1 if single rows are left out.
        links = system.elimination.links  # workers x firms, with an entry for each match
        moves = links.nnz - links.shape[0] if system.elimination.is_laplacian else 0
        draws = self.draws or _first_draws(moves, system.elimination.cluster_size)
        fewest_batches = _FEWEST_ROUGH_BATCHES if moves >= _VERY_MANY_MOVES else _FEWEST_BATCHES
        return JLASettings(int(draws), directions, int(self.seed), fewest_batches)


def _first_draws(moves: int, cluster_size: int) -> int:
    """The draws to start with. A cluster of over half as many rows would need solves instead."""
    suitable = (
        draws for least, draws in _FIRST_DRAWS if moves >= least and draws >= 2 * cluster_size + 2
    )
    return next(suitable, _DEFAULT_DRAWS)


def most_directions(system: System) -> int:
    """The largest number of directions that JLA may take exactly on this system."""
    schur_width = system.pattern.upper.shape[0]  # `upper` is the structure of R's upper triangle
    return min(_MOST_DIRECTIONS, schur_width // _COLUMNS_PER_DIRECTION)
