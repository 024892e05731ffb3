"""Each table that the options ask for."""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pandas as pd

from kssreg import plots
from kssreg._api.component import VarianceComponent
from kssreg._api.groups import compare_effects
from kssreg._api.outcomes import OutcomeComparison
from kssreg._api.results import KSSResults
from kssreg._inference.restrictions.wald import RestrictionTest
from kssreg._report.summary import format_components
from kssreg._report.tables import Summary, TextTable
from kssreg.errors import KSSError


@dataclass(frozen=True, eq=False)
class Section:
    """One table: for print, as numbers, and as the functions that draw its figures."""

    summary: Summary
    numbers: pd.DataFrame
    figures: dict[str, Callable[..., Any]] = field(default_factory=dict)


def sections(
    res: KSSResults, given: argparse.Namespace, data: Any, options: dict[str, Any]
) -> Iterator[tuple[str, Callable[[], Section]]]:
    """The name of each, and what computes it."""
    how = {"se": given.se, "alpha": given.alpha}
    for name in given.by:
        yield f"by {name}", partial(_by, res, name, given)
    for names in given.between:
        yield f"between {' '.join(names)}", partial(_drawn, res.between, names, given.shares, **how)
    for names in given.coworkers:
        yield f"coworkers {' '.join(names)}", partial(_drawn, res.coworkers, names, **how)
    for name in given.component:
        yield name, partial(_component, given.alpha, res.component, name)
    for text in given.explained:
        term = {"restricted" if "~" in text else "terms": text}
        yield f"explained {text}", partial(_component, given.alpha, res.explained, **term)
    for name, by in given.difference:
        yield f"difference {name} {by}", partial(_difference, res, name, by, given.alpha)
    for name in given.across:
        yield f"across {name}", partial(_across, res, name, how)
    for argument, texts in (
        ("r_matrix", given.test),
        ("terms", given.terms),
        ("restricted", given.restricted),
    ):
        for text in texts:
            yield f"test {text}", partial(_test, partial(res.wald_test, **{argument: text}))
    for effect, formula in given.project:
        yield f"project {effect} {formula}", partial(_projection, res, effect, formula, given.alpha)
    for effect, by in given.compare_effects:
        yield f"compare {effect} {by}", partial(_comparison, res, data, effect, by, options)
    for time in given.event_study:
        yield f"event study {time}", partial(_events, res, time, given)
    if given.limited_mobility:
        yield "limited mobility", partial(_drawn, res.limited_mobility, seed=given.seed, **how)


def main_section(res: KSSResults, given: argparse.Namespace) -> Section:
    figures = {"components": partial(plots.components, res, given.se, alpha=given.alpha)}
    table = res.variance_components(se=given.se, alpha=given.alpha)
    if given.se and table["se"].notna().any():
        figures["error variances"] = partial(
            plots.error_variances, res, name=table["se"].first_valid_index()
        )
    return Section(res.summary(alpha=given.alpha, se=given.se), table, dict(figures))


def outcomes_section(both: OutcomeComparison, given: argparse.Namespace) -> Section:
    table = both.table(given.se, given.alpha)
    return Section(table.summary(), table, {"": partial(both.plot, se=given.se)})


def _by(res: KSSResults, name: str, given: argparse.Namespace) -> Section:
    table = res.variance_components(given.shares, given.se, given.alpha, by=name)
    cells = format_components(table, float("nan"))
    return Section(
        Summary([TextTable.of(cells, f"Within groups of {name}")], table.attrs["notes"]), table
    )


def _drawn(find: Callable[..., Any], *arguments: Any, **options: Any) -> Section:
    table = find(*arguments, **options)
    return Section(table.summary(), table, {"": table.plot})


def _component(
    alpha: float, find: Callable[..., VarianceComponent], *names: str, **options: str
) -> Section:
    own = find(*names, **options)
    line = {"PI": own.pi, "HO": own.ho, "KSS": own.kss}
    if pd.isna(own.kss):
        table = pd.DataFrame(line, [own.name])
        return Section(
            Summary([TextTable.of(format_components(table, float("nan")))], own.notes), table
        )
    line |= dict(zip(("se", "lower", "upper"), (own.se(), *own.conf_int(alpha)), strict=True))
    return Section(own.summary(alpha), pd.DataFrame(line, [own.name]))


def _difference(res: KSSResults, name: str, by: str, alpha: float) -> Section:
    gap = res.difference(name, by)
    more = pd.DataFrame(
        [[gap.se, *gap.conf_int(alpha), gap.pvalue]],
        ["difference"],
        ["se", "lower", "upper", "pvalue"],
    )
    return Section(gap.summary(), gap.estimates.join(more))


def _across(res: KSSResults, factor: str, how: dict[str, Any]) -> Section:
    found = res.across(factor)
    return Section(found.summary(**how), found.table(**how), {"": found.plot})


def _test_numbers(test: RestrictionTest) -> dict[str, Any]:
    names = ("statistic", "pvalue", "rank", "method", "classical_f", "classical_pvalue")
    return {name: getattr(test, name) for name in names}


def _test(run: Callable[[], RestrictionTest]) -> Section:
    test = run()
    lines = [
        line.split(":", 1) for line in test.summary().split("\n") if not line.startswith("Note")
    ]
    rows = [[label, value.split("; ")[0].strip() + ")" * ("; " in value)] for label, value in lines]
    return Section(
        Summary([TextTable(rows)], test.notes), pd.DataFrame(_test_numbers(test), [test.hypothesis])
    )


def _projection(res: KSSResults, effect: str, formula: str, alpha: float) -> Section:
    found = res.project(effect, formula)
    columns = {"coef": found.params, "se": found.bse, "pvalue": found.pvalues}
    return Section(found.summary(alpha), pd.DataFrame(columns))


def _comparison(
    res: KSSResults, data: Any, effect: str, by: str, options: dict[str, Any]
) -> Section:
    if isinstance(data, str):
        raise KSSError("--compare-effects needs all rows in memory. Add --stream no.")
    found = compare_effects(str(res.model.formula), data, effect, by, **options)
    table = pd.DataFrame([found.slope, found.corr]).join([found.se, found.conf_int()])
    test = pd.DataFrame(_test_numbers(found.test), ["test"])
    return Section(found.summary(), pd.concat([table, test]))  # its figure can show single firms


def _events(res: KSSResults, time: str, given: argparse.Namespace) -> Section:
    found = res.event_study(time, given.window, given.groups)
    # The mean of one move is one worker's pay.
    found.loc[found.moves < 3] = float("nan")
    found.attrs["notes"].append("Means of fewer than three moves are withheld.")
    moves, (low, high) = found.moves, (found.symmetry.index.get_level_values(j) for j in (0, 1))
    up, down = (
        moves.loc[list(zip(a, b, strict=True))].to_numpy() for a, b in ((low, high), (high, low))
    )
    found.symmetry.loc[(up < 3) | (down < 3)] = float("nan")
    numbers = pd.concat(
        {"means": pd.DataFrame(found).assign(moves=moves), "symmetry": found.symmetry}
    )
    return Section(found.summary(), numbers, {"": found.plot, "symmetry": found.plot_symmetry})
