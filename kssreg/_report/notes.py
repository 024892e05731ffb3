"""The notes under a summary: what was dropped, approximated or is NaN, and why."""

import numpy as np

from kssreg._components.estimation import Estimation
from kssreg._sample.drop_reasons import movers
from kssreg._sample.sample import Sample
from kssreg._streaming.collapsed import Collapsed

_LONG_MATCHES = (
    "Some movers have several rows in a match. If errors are correlated within a match, "
    "use leave_out='match'."
)


def fit_notes(estimation: Estimation, losses: dict[str, int], cov_type: str) -> list[str]:
    sample, factored = estimation.sample, estimation.factored
    return _notes(
        estimation,
        losses,
        [*factored.notes, *factored.remarks],
        [_LONG_MATCHES] * _has_long_matches(sample),
        cov_type if sample.clusters is not None else "KSS",
        sample.weights is not None,
    )


def streamed_notes(estimation: Estimation, collapsed: Collapsed, cov_type: str) -> list[str]:
    plan = collapsed.plan
    is_long = not plan.by_match and (collapsed.matches.length[estimation.sample.moving] > 1).any()
    notes = _notes(
        estimation,
        collapsed.attrition.losses,
        list(collapsed.notes),
        [_LONG_MATCHES] * bool(is_long),
        cov_type if plan.by_match else "KSS",
        plan.options.weights is not None,
    )
    how = ", with controls='partial'" * (estimation.predictors.known_controls is not None)
    return [*notes, f"The rows were read a block of workers at a time{how}. params has no effects."]


def _notes(
    estimation: Estimation,
    losses: dict[str, int],
    of_model: list[str],
    advice: list[str],
    clustered_cov_type: str,
    is_weighted: bool,
) -> list[str]:
    table = estimation.decomposition
    notes = ["PI: plug-in. HO: corrected for errors of one variance. KSS: leave-out. %: of var(y)."]
    if losses:
        listed = "; ".join(f"{count:,} {why}" for why, count in losses.items())
        notes.append(f"Rows dropped: {listed}.")
    notes += [*of_model, *estimation.degeneracy, *estimation.notes, *table.notes(), *advice]
    if clustered_cov_type != "KSS":
        notes.append(
            f"The {clustered_cov_type} standard errors ignore the clusters; cov_type='KSS' does "
            "not."
        )
    if is_weighted:
        notes.append("The fit and the moments are weighted.")
    if estimation.predictors.known_controls is not None:
        notes.append(
            "The controls were partialled out of y first, and their part is not corrected."
        )
    if estimation.options.method == "jla":
        names = [name for name in table.statistics if name.startswith(("var(", "cov("))]
        errors = [f"{n} {table.simulation_error(table.statistics[n]):.1e}" for n in names[:3]]
        notes.append(f"Approximated by random projections. Simulation error: {', '.join(errors)}.")
    return notes


def _has_long_matches(sample: Sample) -> bool:
    data = sample.data
    if data.leave_out != "observation" or len(sample.roles.effects) < 2 or not data.has_graph:
        return False
    worker, firm = sample.match_codes()
    moving = movers(worker, firm)[worker]
    matches = worker[moving].astype(np.int64) * (firm.max() + 1) + firm[moving]
    return bool((np.diff(np.sort(matches)) == 0).any())
