"""The notes under a summary: what was dropped, approximated or is NaN, and why."""

import numpy as np

from .._components.estimation import Estimation
from .._design.fates import movers
from .._design.sample import Sample


def fit_notes(estimation: Estimation, losses: dict[str, int], cov_type: str) -> list[str]:
    sample, table = estimation.sample, estimation.decomposition
    notes = ["PI: plug-in. HO: corrected for errors of one variance. KSS: leave-out. %: of var(y)."]
    if losses:
        listed = "; ".join(f"{count:,} {why}" for why, count in losses.items())
        notes.append(f"Rows dropped: {listed}.")
    notes += [
        *estimation.factored.notes,
        *estimation.factored.remarks,
        *estimation.notes,
        *table.notes(),
        *_leave_out_notes(sample),
    ]
    if sample.clusters is not None and cov_type != "KSS":
        notes.append(
            f"The {cov_type} standard errors ignore the clusters; cov_type='KSS' does not."
        )
    if sample.weights is not None:
        notes.append("The fit and the moments are weighted.")
    if estimation.sides.known is not None:
        notes.append(
            "The controls were partialled out of y first, and their part is not corrected."
        )
    if estimation.options.method == "jla":
        names = [name for name in table.statistics if name.startswith(("var(", "cov("))]
        errors = [f"{n} {table.simulation_error(table.statistics[n]):.1e}" for n in names[:3]]
        notes.append(f"Approximated by random projections. Simulation error: {', '.join(errors)}.")
    return notes


def _leave_out_notes(sample: Sample) -> list[str]:
    if (
        sample.data.leave_out != "observation"
        or len(sample.roles.effects) < 2
        or not sample.data.has_graph
    ):
        return []
    worker, firm = sample.match_codes()
    moving = movers(worker, firm)[worker]
    matches = worker[moving].astype(np.int64) * (firm.max() + 1) + firm[moving]
    if (np.diff(np.sort(matches)) == 0).any():
        return [
            "Some movers have several rows in a match. If errors are correlated within a match, "
            "use leave_out='match'."
        ]
    return []
