"""One fit's components under each assumption on the errors, for `KSSResults.sensitivity`.

A *match* is the rows of one worker at one firm; a *mover* has several, and a *stayer* one. Leaving
out rows assumes that all errors are uncorrelated, leaving out matches that those of different
matches are, and leaving out workers only that those of different workers are. All three use the
same rows and the same factor of X'X, and differ only in their leverages and error variances.

An `Estimation` is a finished fit. Its `factored` design is the sample with its normal equations,
and a *hat* has the leverages; the hat's `singular_units` cannot be left out. `settle` drops their
rows. Under matches, stayers' rows are left out singly, or their error variance is *imputed* from
movers.

`design_leaving_out` is the same design with another kind of unit left out, and `sample_leaving_out`
the same for a sample. In `sample.data`, `employer` is each row's firm, or None without two effects;
`clusters` is any column of the caller's to leave out by; and `prune` says how rows that cannot be
left out are dropped. A design's `hat_source` is another whose leverages it reuses.
"""

from collections.abc import Iterator
from dataclasses import replace

from kssreg._base.options import Stayers
from kssreg._components.estimation import Estimation, run_estimation
from kssreg._design.other_units import Unit, design_leaving_out, sample_leaving_out
from kssreg._design.problem import FactoredDesign, settle
from kssreg.errors import KSSError

ROWS, MATCHES, IMPUTED, WORKERS = "rows", "matches", "matches, stayers imputed", "workers"


def refits(estimation: Estimation) -> Iterator[tuple[str, Estimation]]:
    """The fit under each assumption, by its label, one at a time as each is as large as the data.

    If some workers cannot be left out, as when one alone informs a control, all the fits are
    without their rows.
    """
    sample, options = estimation.sample, estimation.options
    if sample.data.employer is None:
        raise KSSError("sensitivity needs a worker and a firm effect. Add them to the formula.")
    by_worker = design_leaving_out(estimation.factored, "worker", options.method)
    base = estimation.factored
    if len(by_worker.hat(options.jla_settings(by_worker.system)).singular_units):
        data = replace(by_worker.sample.data, prune=sample.data.prune or "leverage")
        by_worker = settle(replace(by_worker.sample, data=data), options).solved_by(options.method)
        base = by_worker
    yield WORKERS, run_estimation(by_worker, options)
    del by_worker

    def design(unit: Unit) -> FactoredDesign:
        data = base.sample.data
        if data.clusters is None and data.leave_out == unit:  # its leverages are at hand
            return base
        return design_leaving_out(base, unit, options.method)

    yield ROWS, run_estimation(design("observation"), options)
    by_match = design("match")
    treatments: dict[str, Stayers] = {MATCHES: "rows", IMPUTED: "impute"}
    for label, stayers in treatments.items():
        treated = sample_leaving_out(by_match.sample, "match", stayers)
        yield label, run_estimation(replace(by_match, sample=treated, hat_source=by_match), options)
