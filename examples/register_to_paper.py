"""From a register to the tables and figures of a paper.

    python examples/register_to_paper.py [FOLDER]

Each table is printed, and written to FOLDER as LaTeX beside its figure.
"""

import sys
from pathlib import Path

import kssreg
from kssreg import KSSModel, plots

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "paper")
folder.mkdir(exist_ok=True)
data = kssreg.simulate.register("village").assign(period=lambda d: 2000 + (d.year - 2000) // 2 * 2)
profile = "C(educ):I(((age - 40) / 10)**2)"
controls = f"C(year) + {profile}"
options = {"leave_out": "match", "stayers": "impute"}


def publish(name, summary, figure):
    print(summary, end="\n\n")
    (folder / f"{name}.tex").write_text(summary.as_latex(), encoding="utf-8")
    figure.savefig(folder / f"{name}.png", dpi=110)


res = KSSModel.from_formula(f"y ~ {controls} | worker + firm", data, **options).fit()
publish("components", res.summary(se=True), plots.components(res))
print(res.difference("var(firm)", by="female"))
plots.error_variances(res).savefig(folder / "error-variances.png", dpi=110)
drift = KSSModel.from_formula(f"y ~ {profile} | worker + firm:period", data, **options).fit()
tables = {
    "sensitivity": res.sensitivity(se=True),
    "events": res.event_study("year"),
    "move-slope": res.move_slope("year"),
    "mobility": res.limited_mobility([0, 0.25, 0.5, 0.7], se=True),
    "between": res.between("firm", se=True),
    "coworkers": res.coworkers(["firm", "year"], se=True),
    "outcomes": kssreg.compare_outcomes(f"y + hours ~ {controls} | worker + firm", data, **options),
    "drift": drift.across("period"),
}
for name, table in tables.items():
    publish(name, table.summary(), table.plot())
