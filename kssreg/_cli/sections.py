"""The tables that the command's options ask for, each as a `Section`.

To add a table, give it an option in `arguments.py`, a line in `further_sections`, and a function
that makes its section. If any of its lines rests on only some of the sample's rows, that function
says on which, as `support`. `--min-cell` then keeps out of the files whatever rests on too few
workers or firms.

Most functions here call the method of the results `res` that has their name, and wrap what it
gives. `options` is the parsed command line, and `inference` has its `se` and `alpha`. PI, HO and
KSS are the plug-in, homoscedastic and leave-out estimates of a variance component. An *effect* is a
categorical term such as firm, and a *level* one of its values. A `RestsOn` gives the groups of rows
behind some lines, and a `Counted` gives just their numbers of workers or firms. A figure named ""
takes its section's name.
"""

import argparse
import copy
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from kssreg import plots
from kssreg._api.component import VarianceComponent
from kssreg._api.groups import EffectComparison, compare_effects
from kssreg._api.mobility import EventStudy
from kssreg._api.outcomes import OutcomeComparison
from kssreg._api.results import KSSResults, analysis_of
from kssreg._cli import table_support
from kssreg._cli.support import Counted, RestsOn
from kssreg._data.frame import as_numbers
from kssreg._effects.effect import Effect
from kssreg._inference.restrictions.wald import RestrictionTest
from kssreg._report.summary import format_components
from kssreg._report.tables import Summary, TextTable, label_of
from kssreg.errors import KSSError

_TEST_NUMBERS = ("statistic", "pvalue", "rank", "method", "classical_f", "classical_pvalue")


@dataclass(frozen=True, eq=False)
class Section:
    """One table, with its notes and figures.

    Attributes
    ----------
    summary : Summary
        The table as it is printed, with its notes.
    numbers : DataFrame
        The table for results.json. Each of its rows is a *line*, known by its label as text.
    figures : dict
        By the figure's name, the function that draws it on `ax=`. A figure is left out of the
        files if any line is.
    support : callable
        Gives the rows that lines rest on. A line that it does not list rests on the whole sample.
    blanked : callable or None
        Takes the labels of withheld lines to the section with NaN in them. Without it they go.
    is_exempt : bool
        Whether nothing is withheld, because the user asked for single workers or firms.
    exports : dict
        By the file's title, the name of an effect and a table by its levels, for --export-effects.
    """

    summary: Summary
    numbers: pd.DataFrame
    figures: dict[str, Callable[..., Any]] = field(default_factory=dict)
    support: Callable[[], Iterable[RestsOn | Counted]] = list
    blanked: Callable[[set[str]], "Section"] | None = None
    is_exempt: bool = False
    exports: dict[str, tuple[str, pd.DataFrame]] = field(default_factory=dict)


def further_sections(
    res: KSSResults, options: argparse.Namespace, data: Any, arguments: dict[str, Any]
) -> Iterator[tuple[str, Callable[[], Section]]]:
    """The name of each table after the summary, and the function that computes it.

    `data` and `arguments` are those of the model and its fit, for a table that fits again.
    """
    inference = {"se": options.se, "alpha": options.alpha}
    for column in options.by:
        yield f"by {column}", partial(_by, res, column, options)
    for columns in options.between:
        between = partial(res.between, columns, options.shares, **inference)
        yield f"between {' '.join(columns)}", partial(_with_figure, between)
    for columns in options.coworkers:
        yield f"coworkers {' '.join(columns)}", partial(_coworkers, res, columns, inference)
    for name in options.component:
        yield name, partial(_component, partial(res.component, name), options.alpha)
    for text in options.explained:
        yield f"explained {text}", partial(_explained, res, text, options.alpha)
    for name, column in options.difference:
        yield f"difference {name} {column}", partial(_difference, res, name, column, options)
    for factor in options.across:
        yield f"across {factor}", partial(_across, res, factor, inference)
    tests = {"r_matrix": options.test, "terms": options.terms, "restricted": options.restricted}
    for keyword, texts in tests.items():
        for text in texts:
            yield f"test {text}", partial(_test, res, keyword, text)
    for effect, text in options.project:
        yield f"project {effect} {text}", partial(_projection, res, effect, text, options.alpha)
    for effect, column in options.compare_effects:
        formula = str(res.model.formula)
        compare = cache(partial(compare_effects, formula, data, effect, column, **arguments))
        yield f"compare {effect} {column}", partial(_comparison, compare, options.alpha)
        if options.gap:
            yield f"gap {effect} {column}", partial(_gap, res, compare, effect, options)
    for effect in options.shrink:
        yield f"shrink {effect}", partial(_shrink, res, effect, options)
    for text in options.second_stage:
        yield f"second stage {text}", partial(_second_stage, res, text, options)
    for time in options.event_study:
        yield f"event study {time}", partial(_event_study, res, time, options)
    for time in options.move_slope:
        yield f"move slope {time}", partial(_move_slope, res, time)
    if options.sensitivity:
        yield "sensitivity", partial(_sensitivity, res, inference)
    if options.limited_mobility:
        yield "limited mobility", partial(_limited_mobility, res, options.seed, inference)


def main_section(res: KSSResults, options: argparse.Namespace) -> Section:
    """The summary of a fit. Its numbers are the variance components."""
    table = res.variance_components(se=options.se, alpha=options.alpha)
    figures: dict[str, Callable[..., Any]] = {
        "components": partial(plots.components, res, options.se, alpha=options.alpha)
    }
    if options.se and table["se"].notna().any():
        name, bins = table["se"].first_valid_index(), table_support.PAY_BINS
        figures["error variances"] = partial(plots.error_variances, res, name=name, bins=bins)

    def support() -> Iterator[RestsOn]:
        yield from table_support.controls(res)
        if "error variances" in figures:
            yield table_support.pay_bins(res, "error variances")

    # `controls` and `pay_bins` give the rows behind the coefficients and behind that figure.
    return Section(res.summary(alpha=options.alpha, se=options.se), table, figures, support)


def outcomes_section(outcomes: OutcomeComparison, options: argparse.Namespace) -> Section:
    """The effects' moments across several outcomes."""
    table = outcomes.table(options.se, options.alpha)
    return Section(table.summary(), table, {"": partial(outcomes.plot, se=options.se)})


def _with_figure(tabulate: Callable[[], Any]) -> Section:
    """The section of a DataFrame that has a `summary` and a `plot`."""
    table = tabulate()
    return Section(table.summary(), table, {"": table.plot})


def _by(res: KSSResults, column: str, options: argparse.Namespace) -> Section:
    """The variance components within each group of `column`.

    `options.small_groups` is a flag: whether the files keep the groups below --min-cell.
    """
    table = res.variance_components(options.shares, options.se, options.alpha, by=column)
    text = TextTable.of(format_components(table, np.nan), f"Within groups of {column}")
    return Section(
        Summary([text], table.attrs["notes"]),
        table,
        support=lambda: [table_support.by(res, column, table.index)],
        is_exempt=options.small_groups,
    )


def _difference(res: KSSResults, name: str, column: str, options: argparse.Namespace) -> Section:
    """The component `name` in the groups of `column`, and the test of its difference."""
    gap = res.difference(name, column)
    lower, upper = gap.conf_int(options.alpha)
    test = {"se": gap.se, "lower": lower, "upper": upper, "pvalue": gap.pvalue}
    return Section(
        gap.summary(),
        gap.estimates.join(pd.DataFrame(test, ["difference"])),
        support=lambda: [table_support.all_groups(res, column)],
        is_exempt=options.small_groups,
    )


def _coworkers(res: KSSResults, columns: list[str], inference: dict[str, Any]) -> Section:
    section = _with_figure(partial(res.coworkers, columns, **inference))
    return replace(section, support=lambda: [table_support.coworkers(res, columns)])


def _component(estimate: Callable[[], VarianceComponent], alpha: float) -> Section:
    component = estimate()
    line = {"PI": component.pi, "HO": component.ho, "KSS": component.kss}
    if pd.isna(component.kss):  # it has no diagnostics
        table = pd.DataFrame(line, [component.name])
        text = TextTable.of(format_components(table, np.nan))
        return Section(Summary([text], component.notes), table)
    se = component.se()
    lower, upper = component.conf_int(alpha)
    line |= {"se": se, "lower": lower, "upper": upper}
    return Section(component.summary(alpha), pd.DataFrame(line, [component.name]))


def _explained(res: KSSResults, text: str, alpha: float) -> Section:
    """The variance explained by the terms in `text`, or by those that the formula `text` omits."""
    keyword = "restricted" if "~" in text else "terms"
    section = _component(partial(res.explained, **{keyword: text}), alpha)
    return replace(section, support=partial(table_support.hypothesis, res, keyword, text))


def _across(res: KSSResults, factor: str, inference: dict[str, Any]) -> Section:
    """An effect's covariances between the periods that are the levels of `factor`."""
    covariances = res.across(factor)
    table = covariances.table(**inference)
    return Section(
        covariances.summary(**inference),
        table,
        {"": covariances.plot},
        lambda: [table_support.across(res, factor, table.index)],
    )


def _test_numbers(test: RestrictionTest) -> dict[str, Any]:
    return {name: getattr(test, name) for name in _TEST_NUMBERS}


def _test(res: KSSResults, keyword: str, text: str) -> Section:
    """The test of the hypothesis `text`, which `wald_test` takes under `keyword`."""
    hypothesis: dict[str, Any] = {keyword: text}
    test = res.wald_test(**hypothesis)
    lines = [line for line in test.summary().split("\n") if not line.startswith("Note")]
    # A line is "label: value", and the last has a long remark in its parentheses.
    rows = [re.sub(r"; .*", ")", line).split(":", 1) for line in lines]
    return Section(
        Summary([TextTable([[label, value.strip()] for label, value in rows])], test.notes),
        pd.DataFrame(_test_numbers(test), [test.hypothesis]),
        support=partial(table_support.hypothesis, res, keyword, text),
    )


def _projection(res: KSSResults, effect: str, formula: str, alpha: float) -> Section:
    """The regression of an effect on the covariates of `formula`."""
    projection = res.project(effect, formula)
    columns = {"coef": projection.params, "se": projection.bse, "pvalue": projection.pvalues}
    support = partial(table_support.regression, res, formula)
    return Section(projection.summary(alpha), pd.DataFrame(columns), support=support)


def _comparison(compare: Callable[[], EffectComparison], alpha: float) -> Section:
    """The section of `compare_effects`, without its figure: a bin of that can be a single firm."""
    comparison = compare()
    table = pd.DataFrame([comparison.slope, comparison.corr])
    table = table.join([comparison.se, comparison.conf_int(alpha)])
    test = pd.DataFrame(_test_numbers(comparison.test), ["test"])
    return Section(
        comparison.summary(alpha),
        pd.concat([table, test]),
        support=lambda: [table_support.comparison(comparison)],
    )


def _shrink(res: KSSResults, effect: str, options: argparse.Namespace) -> Section:
    """An effect's estimates, shrunken towards their fit on the formula of --prior."""
    table = res.shrink(effect, options.prior, options.alpha)
    return Section(
        table.summary(),
        pd.concat([table.spreads().to_frame(), table.prior_params]),
        {"": table.plot} if options.export_effects else {},  # it shows single levels
        partial(table_support.regression, res, options.prior),
        exports={f"shrunk {effect}": (effect, table)},
    )


def _second_stage(res: KSSResults, formula: str, options: argparse.Namespace) -> Section:
    stage = res.second_stage(formula, options.cluster)
    numbers = pd.DataFrame(
        {
            "naive": stage.params_naive,
            "coef": stage.params,
            "se": stage.bse,
            "pvalue": stage.pvalues,
        }
    )
    numbers[["lower", "upper"]] = stage.conf_int(options.alpha).to_numpy()
    return Section(
        stage.summary(options.alpha),
        numbers,
        {"": partial(stage.plot, alpha=options.alpha)},
        partial(table_support.regression, res, formula, has_outcome=True),
    )


def _gap(
    res: KSSResults,
    compare: Callable[[], EffectComparison],
    name: str,
    options: argparse.Namespace,
) -> Section:
    """The split of the gap in the effect `name`, between the groups that `compare` fits."""
    comparison = compare()
    zero = None if options.zero is None else _marked_levels(res, name, options.zero)
    table = comparison.gap(zero)
    support = [table_support.comparison(comparison)]
    if zero is not None:  # the gap and pay setting are relative to these levels
        count = int(comparison.effects.index.isin(zero).sum())
        support.append(Counted(["gap", "pay setting"], [count, count]))
    return Section(
        table.summary(options.alpha),
        table.join(table.conf_int(options.alpha)),
        {"": partial(table.plot, alpha=options.alpha)},
        lambda: support,
    )


def _marked_levels(res: KSSResults, name: str, column: str) -> pd.Index:
    """The levels of the effect `name` in whose rows `column` is 1."""
    estimation = analysis_of(res).estimation
    # Its `codes` has each row's level, and its `estimates` is indexed by the levels.
    effect = Effect.of(estimation, name)
    marks = as_numbers(estimation.sample.frame.column(column))
    marks = np.full(len(effect.codes), np.nan) if marks is None else marks
    means = np.bincount(effect.codes, marks) / np.bincount(effect.codes)
    if not (np.isin(marks, (0, 1)).all() and np.isin(means, (0, 1)).all()):
        raise KSSError(
            f"--zero {column} must be 1 in all the rows of some levels of {effect.name}, and 0 in "
            "all other rows. Make such a column."
        )
    return effect.estimates.index[means == 1]


def _event_study(res: KSSResults, time: str, options: argparse.Namespace) -> Section:
    """Mean outcomes around moves between groups of firms, and whether gains mirror losses."""
    study = res.event_study(time, options.window, options.groups)

    def blanked(withheld: set[str]) -> Section:
        blank = copy.copy(study)
        is_mean, is_pair = (
            [label_of((part, *cell)) in withheld for cell in table.index]
            for part, table in (("means", study), ("symmetry", study.symmetry))
        )
        blank.loc[is_mean] = np.nan
        blank.moves = study.moves.astype(object).mask(is_mean)
        blank.symmetry = study.symmetry.astype(float)
        blank.symmetry.loc[is_pair] = np.nan
        return _of_study(blank)

    return replace(_of_study(study), support=partial(table_support.events, study), blanked=blanked)


def _of_study(study: EventStudy) -> Section:
    # `study` is a DataFrame of mean outcomes, with a line for each group of origin and of
    # destination. `moves` counts each line's moves, and `symmetry` compares moves up and down.
    means = pd.DataFrame(study).assign(moves=study.moves)
    numbers = pd.concat({"means": means, "symmetry": study.symmetry})
    return Section(study.summary(), numbers, {"": study.plot, "symmetry": study.plot_symmetry})


def _move_slope(res: KSSResults, time: str) -> Section:
    """The slope of movers' changes in outcome on the changes in their firm effects."""
    check = res.move_slope(time)
    others = pd.DataFrame(
        {"estimate": [check.plain_slope, np.nan], "pvalue": [np.nan, check.pvalue]},
        ["plain slope", "both"],
    )
    numbers = pd.concat([check.table, others])
    return Section(check.summary(), numbers, {"": check.plot}, partial(table_support.moves, check))


def _sensitivity(res: KSSResults, inference: dict[str, Any]) -> Section:
    table = res.sensitivity(**inference)
    columns = {"estimate": table, "se": table.se, "lower": table.lower, "upper": table.upper}
    numbers = pd.DataFrame(
        {name: np.ravel(values) for name, values in columns.items() if values is not None},
        pd.MultiIndex.from_product([table.index, table.columns]),
    )
    return Section(table.summary(), numbers, {"": table.plot})


def _limited_mobility(res: KSSResults, seed: int, inference: dict[str, Any]) -> Section:
    """The components as more and more movers, workers with several firms, are dropped."""
    table = res.limited_mobility(seed=seed, **inference)
    sizes = table.samples[["movers", "firms"]].min(axis=1)
    counted = Counted(list(map(label_of, table.index)), sizes[table.index.get_level_values(0)])
    return Section(table.summary(), table, {"": table.plot}, lambda: [counted])
