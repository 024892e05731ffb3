"""The notes under a fit's summary: what was dropped, approximated or is NaN, and why.

A *mover* is a worker with several firms, and a *match* is the rows of one worker at one firm.

An `Estimation` is a finished fit. Most notes are made elsewhere and only put in order here: those
of `factored`, the design with its normal equations, whose `remarks` are notes that raise no
warning; of `degeneracy`, if y is fitted exactly; and of `decomposition`, the table of variance
components. `persistence` tests for errors that are correlated within matches, and is None if it
cannot. The method "jla" approximates by random projections.
"""

import numpy as np

from kssreg._base.options import CovType
from kssreg._components.estimation import Estimation
from kssreg._inference.covariance import LEAVE_OUT_TYPES
from kssreg._inference.persistent_errors import persistence
from kssreg._report.assumptions import cap_notes, persistence_warnings
from kssreg._sample.drop_reasons import movers
from kssreg._sample.sample import Sample

_LONG_MATCHES = (
    "Some movers have several rows in a match. If errors are correlated within a match, "
    "use leave_out='match'; sensitivity() shows what that changes."
)
_SIMULATION_ERRORS_SHOWN = 3  # with two effects, their variances and their covariance


def fit_notes(estimation: Estimation, losses: dict[str, int], cov_type: CovType) -> list[str]:
    """The notes in the order of their printing. `losses` counts the dropped rows by reason."""
    sample, factored, decomposition = (
        estimation.sample,
        estimation.factored,
        estimation.decomposition,
    )
    notes = ["PI: plug-in. HO: corrected for errors of one variance. KSS: leave-out. %: of var(y)."]
    if losses:
        listed = "; ".join(f"{count:,} {reason}" for reason, count in losses.items())
        notes.append(f"Rows dropped: {listed}.")
    notes += [*factored.notes, *factored.remarks]
    notes += [*estimation.degeneracy, *estimation.notes, *decomposition.notes()]
    if warnings := persistence_warnings(estimation):
        notes += warnings
    elif persistence(estimation) is not None or _has_long_matches(sample):
        notes.append(_LONG_MATCHES)
    notes += cap_notes(estimation)
    if sample.clusters is not None and cov_type not in LEAVE_OUT_TYPES:
        notes.append(
            f"The {cov_type} standard errors ignore the clusters; 'KSS' and 'jackknife' do not."
        )
    if sample.weights is not None:
        notes.append("The fit and the moments are weighted.")
    # The controls' fitted values, if they were fitted beforehand and taken off y.
    if estimation.predictors.partialled_controls is not None:
        notes.append(
            "The controls were partialled out of y first, and their part is not corrected."
        )
    if estimation.options.method == "jla":
        # The rows of the table of components, by name.
        statistics = decomposition.statistics
        names = [name for name in statistics if name.startswith(("var(", "cov("))]
        errors = [
            f"{name} {decomposition.simulation_error(statistics[name]):.1e}"
            for name in names[:_SIMULATION_ERRORS_SHOWN]
        ]
        notes.append(f"Approximated by random projections. Simulation error: {', '.join(errors)}.")
    return notes


def _has_long_matches(sample: Sample) -> bool:
    """Whether single rows are left out, though some mover has several rows in one match. Errors
    that are correlated within a match would then bias the estimates (KSS, Remark 3)."""
    data = sample.data
    # `has_graph` says that workers move between the second effect's levels, as between firms.
    if data.leave_out != "observation" or len(sample.roles.effects) < 2 or not data.has_graph:
        return False
    # Each row's worker and firm, as codes. `movers` gives a mask over the workers.
    worker, firm = sample.match_codes()
    is_mover = movers(worker, firm)[worker]
    matches = worker[is_mover].astype(np.int64) * (firm.max() + 1) + firm[is_mover]
    return bool((np.diff(np.sort(matches)) == 0).any())
