"""The command for a formula with instruments: fit UJIVE, print it, and write the files of `--out`.

A *section* is one table with its notes. The screen gets each whole. The files get it *screened*:
without the lines that rest on fewer than `--min-cell` judges, which here means the levels of the
largest categorical instrument.

UJIVE is the leave-out estimator for many instruments, such as dummies for the judges of cases (the
rows). A `FirstStage` is its regression of the treatment on those. Its `factored.sample` is the
estimation sample, whose `rows` are positions among the input rows, `sample.data`. A `RestsOn` lists
lines of a table, the groups of rows that each rests on, and a function that gives those groups'
members.

`Privacy` does the screening, with a `UnitCounter`, which counts the judges in groups of rows, and
`Mentions`, which finds the levels with too few of them that a text names. `SCOPE` has the modules
that a formula may use.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from kssreg._api.jive_model import JIVEModel
from kssreg._api.jive_results import JIVEResults, first_stage_behind
from kssreg._base.arrays import Array, Sparse, csr
from kssreg._cli.columns import SCOPE
from kssreg._cli.folder import write_index, writing_to
from kssreg._cli.mentions import Mentions
from kssreg._cli.privacy import Privacy
from kssreg._cli.report import common_entries, for_json, write_tables
from kssreg._cli.screen import show
from kssreg._cli.sections import Section
from kssreg._cli.support import RestsOn, UnitCounter
from kssreg._instruments.first_stage import FirstStage
from kssreg._instruments.outcomes import columns_of
from kssreg._report.tables import Summary, TextTable, numbers

_MODEL_OPTIONS = ("weights", "leave_out", "missing", "spill")  # under their own names
_BALANCE_NOTE = "Each covariate is the outcome of UJIVE. Under random assignment, its coef is 0."


def report(
    options: argparse.Namespace,
    data: Any,
    detected: list[str],
    draft: Path | None,
    say: Callable[[str], None],
) -> None:
    """Do all that follows the reading of `data`.

    `detected` is what the reader guessed, in words. The files go to the folder `draft`, unless it
    is None. `say` reports progress.
    """
    say("Fitting")
    arguments = {name: getattr(options, name) for name in _MODEL_OPTIONS}
    model = JIVEModel.from_formula(options.formula, data, eval_env=SCOPE, **arguments)
    res = model.fit(
        # Both are flags: --center sets the first, and --no-center clears the second.
        center=options.center_outcome and options.center,
        method=options.method,
        draws=options.draws,
        seed=options.seed,
        progress=False if options.quiet else "auto",
    )
    sections = {"summary": Section(res.summary(options.alpha), res.estimates)}
    show(str(sections["summary"].summary))
    if options.balance:
        say("Balance")
        sections["balance"] = _balance(res, options)
        show(str(sections["balance"].summary))
    if draft is None:
        return

    say("Writing")
    privacy = _privacy(first_stage_behind(res), options.min_cell)
    screened = dict(privacy.screened(name, section) for name, section in sections.items())
    tables = {
        "estimates": res.estimates,
        "coefficients": _coefficients(res, options.alpha),
        "sample": model.sample,
    }
    index = {name: for_json(table) for name, table in tables.items()}
    index |= for_json(res.first_stage.to_frame("first_stage").T)
    if privacy.is_sample_small:
        index = {name: {} for name in index}
    facts = ("nobs", "method", "draws", "is_weak", "is_robust")
    index["fit"] = {name: getattr(res, name) for name in facts}
    with writing_to(options.out):
        write_tables(screened, draft)
        if options.save:
            res.save(draft / "fit.npz")
        write_index(draft, index | common_entries(screened, options, detected, privacy))


def _coefficients(res: JIVEResults, alpha: float) -> pd.DataFrame:
    """UJIVE, with the p-value and the interval that suit the strength of the first stage."""
    table = pd.DataFrame({"coef": res.params, "se": res.bse})
    table["pvalue"] = res.robust_pvalue() if res.is_robust else res.pvalues
    return table.join(res.conf_int(alpha).set_axis(["lower", "upper"], axis=1))


def _balance(res: JIVEResults, options: argparse.Namespace) -> Section:
    """The section of --balance: UJIVE with each covariate as the outcome."""
    table = res.balance(options.balance, options.alpha, eval_env=SCOPE)
    cells = numbers(table).assign(
        pvalue=table["pvalue"].map("{:.3f}".format), nobs=table["nobs"].map("{:,}".format)
    )
    support = partial(_balance_support, first_stage_behind(res), options.balance)
    summary = Summary([TextTable.of(cells, "Balance")], [_BALANCE_NOTE])
    return Section(summary, table, support=support)


def _balance_support(stage: FirstStage, covariates: list[str]) -> Iterator[RestsOn]:
    """A covariate's line rests on the rows above its least value, and on those below its largest:
    for a dummy, on each side."""
    sample = stage.factored.sample
    for text in covariates:
        for label, column in columns_of(text, sample.data, SCOPE):
            values = column[sample.rows]
            sides = np.column_stack([values > np.nanmin(values), values < np.nanmax(values)])
            # The one line needs both groups, 0 and 1, which are the columns of `sides`.
            yield RestsOn([label], np.array([[0, 1]]), partial(_members, sides))


def _members(sides: Array, positions: Array) -> Sparse:
    """For the sample's rows at `positions`, whether each is on either side; (positions, 2)."""
    return csr(sides[positions])


def _privacy(stage: FirstStage, minimum: int) -> Privacy:
    """The rule of `--min-cell`, which counts judges; or cases, if no instrument is a category."""
    sample = stage.factored.sample
    data = sample.data
    terms = stage.problem.terms.instruments
    # `spec.factors` gives a term's categorical variables, with each input row's level in `codes`.
    factors = [v for term in terms for v in data.spec.factors(term) if not v.is_boolean]
    judges = max(factors, key=lambda variable: len(variable.levels), default=None)
    codes = np.arange(len(data.frame)) if judges is None else judges.codes
    counter = UnitCounter([codes], sample.rows, minimum)
    return Privacy(counter, Mentions(sample, counter, ()), counter.whole_size() < minimum)
