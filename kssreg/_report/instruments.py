"""The record of an instrumented fit, its notes and its summary.

A *record* is the plain numbers that are printed and saved; it holds no row and no judge's id.
UJIVE is the leave-out estimator, which is shown beside OLS and two-stage least squares (2SLS). The
first stage's *strength* is the leave-out estimate of what the instruments explain, over its
standard error. The *robust* test and interval stay valid if that is weak.

A `FirstStage` is the regression of the treatment on the controls and the instruments, such as
dummies for judges. Its `factored` has the estimation `sample` and the `design`, whose `absorbed`
are the covariates that other columns span. `hat` and `controls_hat` have the leverages with and
without the instruments, and `solved_units.count` is the number of clusters. `sample.data` has all
the input rows. `Residuals` is a variable with its residuals on the controls and on all regressors.

In `Estimates`, `se` lets the effect differ between people, and `se_homogeneous` does not.
`mc_error` is the standard error that random projections ("jla") add. `needs_robust` says that the
normal interval is off: the first stage is weak, or its noise makes that interval too wide.
`robust.accepted` gives the values that are not rejected: an interval, two rays or the whole line.
"""

from dataclasses import asdict, dataclass, replace
from typing import Any

import pandas as pd
from scipy import stats

from kssreg._formula.variables import Numeric
from kssreg._instruments.estimator import NEGLIGIBLE_SIMULATION, Estimate, Estimates, centred_se
from kssreg._instruments.first_stage import FirstStage, Residuals
from kssreg._instruments.outcomes import could_be_codes
from kssreg._instruments.weak import WEAK_STRENGTH, RobustTest
from kssreg._report.summary import coefficient_table
from kssreg._report.tables import Summary, TextTable, number

_FEW_CLUSTERS = 30  # with fewer, a sum of squared scores is too noisy for the normal distribution
_HEAVY_CONTROLS = 0.2  # controls with this leverage take a tenth off a standard error
_GAIN_OF_CENTRING = 0.8  # centring is worth a remark if it leaves less of the standard error


@dataclass(frozen=True, eq=False)
class InstrumentRecord:
    """An instrumented fit as plain numbers. The fields are saved in files by name.

    Attributes
    ----------
    outcome, treatment, instruments : str
        Their names.
    estimates : Estimates
        The three estimators, the robust test and the measures of the first stage.
    nobs, n_instruments, n_controls : int
        The rows, and the ranks of the instruments and of the controls.
    leave_out : str
        "observation", or the name of the clusters.
    n_clusters : int or None
        Their number; None if rows are left out.
    draws : int or None
        The number of random projections; None if the fit is exact.
    center : bool
        Whether UJIVE takes the outcome and the treatment less their means.
    warnings, remarks : tuple of str
        The notes that the fit warns of, and those that only the summary prints.
    """

    outcome: str
    treatment: str
    instruments: str
    estimates: Estimates
    nobs: int
    n_instruments: int
    n_controls: int
    leave_out: str
    n_clusters: int | None
    draws: int | None
    center: bool
    warnings: tuple[str, ...]
    remarks: tuple[str, ...]

    @classmethod
    def of(
        cls, stage: FirstStage, name: str, y: Residuals, estimates: Estimates
    ) -> "InstrumentRecord":
        """The record of the `estimates` for the outcome `y`, which is called `name`."""
        sample = stage.factored.sample
        n_clusters = None if sample.clusters is None else stage.hat.solved_units.count
        return cls(
            outcome=name,
            treatment=stage.problem.terms.treatment,
            instruments=" + ".join(term.label for term in stage.problem.terms.instruments),
            estimates=estimates,
            nobs=sample.n,
            n_instruments=stage.rank,
            n_controls=stage.controls_hat.system.rank,
            leave_out=sample.data.leave_out,
            n_clusters=n_clusters,
            draws=stage.draws,
            center=bool(stage.options.center),
            warnings=tuple(_warnings(stage, estimates, n_clusters)),
            remarks=(*_remarks(stage, estimates), *_centring_remark(stage, y, estimates)),
        )

    def state(self) -> dict[str, Any]:
        """The record as nested dicts, which `restored` takes."""
        return asdict(self)

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "InstrumentRecord":
        numbers = state["estimates"]
        parts = {name: Estimate(**numbers[name]) for name in ("ols", "tsls", "ujive")}
        estimates = Estimates(**numbers | parts | {"robust": RobustTest(**numbers["robust"])})
        return replace(cls(**state), estimates=estimates)

    @property
    def table(self) -> pd.DataFrame:
        """The three estimators as rows, with the columns coef, se and se_homogeneous."""
        estimates = self.estimates
        rows = {"OLS": estimates.ols, "2SLS": estimates.tsls, "UJIVE": estimates.ujive}
        return pd.DataFrame([asdict(row) for row in rows.values()], list(rows))


def _warnings(stage: FirstStage, estimates: Estimates, n_clusters: int | None) -> list[str]:
    sample = stage.factored.sample
    notes = []
    if estimates.is_weak:
        notes.append(
            f"The first stage is weak: its leave-out strength is {estimates.strength:.1f}, under "
            f"{WEAK_STRENGTH:g}. conf_int gives the robust interval, which stays valid and may be "
            "unbounded. Do not rely on bse, pvalues or t_test; use robust_pvalue."
        )
    if 2 * sample.n < len(sample.data.frame):
        notes.append(
            "More than half of the rows were dropped, so the sample may not stand for the data. "
            "model.dropped has each row's reason."
        )
    if n_clusters is not None and n_clusters < _FEW_CLUSTERS:
        notes.append(f"With only {n_clusters} clusters, the standard errors may be too small.")
    if stage.controls_leverage > _HEAVY_CONTROLS:
        notes.append(
            f"The controls have a mean leverage of {stage.controls_leverage:.2f}, so bse may be "
            "too small. Use conf_int(method='robust'), or leave out the controls' cells."
        )
    if estimates.mc_error > NEGLIGIBLE_SIMULATION * estimates.ujive.se:
        notes.append("The simulation error is not negligible. Raise draws=.")
    return notes


def _remarks(stage: FirstStage, estimates: Estimates) -> list[str]:
    sample, design = stage.factored.sample, stage.factored.design
    notes = [*sample.data.spec.notes, *stage.problem.terms.remarks]
    treatment = stage.problem.terms.treatment
    doses = sample.spec.variables[treatment]
    if isinstance(doses, Numeric) and could_be_codes(doses.values[:, 0]):
        notes.append(
            f"{treatment} has a few whole values, and the effect is that of one unit more. If they "
            "are the codes of a category, make a treatment of 0 and 1."
        )
    if losses := sample.drops.losses():
        listed = "; ".join(f"{count:,} {reason}" for reason, count in losses.items())
        notes.append(f"Rows dropped: {listed}.")
    if design.absorbed:
        labels = ", ".join(dict.fromkeys(map(design.label, design.absorbed)))
        notes.append(f"Spanned by other terms, and so of no account in the first stage: {labels}.")
    if estimates.needs_robust and not estimates.is_weak:
        notes.append(
            "With so many instruments, std err counts the first stage's noise twice, and pvalues "
            "and t_test are conservative. conf_int gives the robust interval, which counts it once."
        )
    if sample.weights is not None:
        notes.append("The fit is weighted.")
    if stage.draws:
        notes.append(
            f"Approximated by random projections. Simulation error: {estimates.mc_error:.1e}."
        )
    return notes


def _centring_remark(stage: FirstStage, y: Residuals, estimates: Estimates) -> list[str]:
    """A remark if the mean of the outcome `y` costs the uncentred `estimates` much precision."""
    if stage.options.center or not stage.controls_hat.system.spans_constant:
        return []
    se = centred_se(stage, y)
    if not se < _GAIN_OF_CENTRING * estimates.ujive.se:
        return []
    return [
        "The outcome's mean is far from zero, which adds noise to UJIVE. With center=True its "
        f"standard error is {number(se)}."
    ]


def instrument_summary(record: InstrumentRecord, alpha: float) -> Summary:
    """The counts and the first stage; the three estimators side by side; and the notes."""
    estimates, table = record.estimates, record.table
    clusters = "" if record.n_clusters is None else f" ({record.n_clusters:,})"
    method = "exact" if record.draws is None else f"jla, {record.draws} draws"
    header = [
        ["Outcome:", record.outcome, "Rows:", f"{record.nobs:,}"],
        ["Treatment:", record.treatment, "Instruments:", f"{record.n_instruments:,}"],
        ["Instrumented by:", record.instruments, "Controls:", f"{record.n_controls:,}"],
        ["Left out:", record.leave_out + clusters, "Strength:", f"{estimates.strength:.2f}"],
        ["Method:", method, "Effective F:", number(estimates.effective_f, 2)],
        ["Centred:", "yes" if record.center else "no", "Partial R2:", number(estimates.partial_r2)],
    ]
    columns = coefficient_table(table["coef"], table["se"], stats.norm(), False, alpha)
    columns.insert(2, "std err, homogeneous", table["se_homogeneous"])
    rows = [
        [name, *map("{:.3f}".format if name in ("z", "P>|z|") else number, column)]
        for name, column in columns.items()
    ]
    if estimates.needs_robust:  # UJIVE's normal test and interval give way to the robust ones
        # These rows are z, its p-value and the interval's ends; the last column is UJIVE's.
        for row in rows[3:]:
            row[-1] = ""
    pieces = [f"[{number(a)}, {number(b)}]" for a, b in estimates.robust.accepted(alpha)]
    robust = [
        [f"{100 * (1 - alpha):g}% interval", " or ".join(pieces)],
        ["P-value of no effect", f"{estimates.robust.pvalue(0):.3f}"],
    ]
    legend = (
        "UJIVE: leave-out. 2SLS leans towards OLS if instruments are many. std err allows for "
        "effects that differ between people. Strength: the variance that the instruments explain, "
        f"leave-out, over its standard error; under {WEAK_STRENGTH:g} is weak."
    )
    tables = [
        TextTable(header, title="Leave-out instrumental variables", pairs=True),
        TextTable(rows, [f"Effect of {record.treatment}", *table.index]),
        TextTable(robust, ["Robust to many or weak instruments", "UJIVE"]),
    ]
    return Summary(tables, [legend, *record.warnings, *record.remarks])
