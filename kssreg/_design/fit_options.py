"""The options of a fit, and the random projections that they call for."""

from dataclasses import dataclass

from kssreg._base.checks import require_choice, require_count
from kssreg._leaveout.jla.leverages import FEW_DIRECTIONS, JLASettings
from kssreg._linalg.system import System


@dataclass(frozen=True)
class FitOptions:
    """The options of `fit` that decide the numbers."""

    method: str = "auto"
    controls: str = "joint"
    center: bool = True
    draws: int | None = None
    seed: int = 0
    top: int | None = None  # directions taken exactly; set once the draws are settled

    def __post_init__(self) -> None:
        require_choice("method", self.method, ("auto", "exact", "jla"))
        require_choice("controls", self.controls, ("joint", "partial"))
        require_count("draws", 8 if self.draws is None else self.draws, 8)
        require_count("seed", self.seed, 0)

    def jla_settings(self, system: System) -> JLASettings | None:
        """The first to try on a system, or None if the fit is exact."""
        if self.method != "jla" and system.factored:
            return None
        top = most_directions(system) if system.factored else FEW_DIRECTIONS
        top = min(top if self.top is None else self.top, most_directions(system))
        # The noise of the leverages averages out over the moves, so many moves need few draws.
        # With millions, the error is so small that a rough measure of it will do.
        links = system.elimination.links
        moves = links.nnz - links.shape[0] if system.elimination.is_laplacian else 0
        draws = self.draws or (16 if moves >= 250_000 else 32 if moves >= 100_000 else 64)
        return JLASettings(int(draws), top, int(self.seed), 4 if moves >= 1_000_000 else 8)


def most_directions(system: System) -> int:
    return min(256, system.pattern.upper.shape[0] // 8)
