"""For each of the command's tables, the rows of the estimation sample that its lines rest on.

Each function gives `RestsOn`: the lines' labels, and for each line the groups of rows that it
`needs`. `--min-cell` withholds a line if one of these groups has too few workers or firms. The
labels None stand for the whole table.

`res` is the fit's results. `RestsOn.groups` takes the labels, each line's groups, each row's group,
and optionally those rows' positions in the sample. `RestsOn.every_group` makes each line need all
groups. `RestsOn.coefficients` has a line for each coefficient of a term, and a last one for the
intercept; each needs the rows that it compares. `Counted` gives the lines' sizes outright: the
lesser of their numbers of workers and of firms.

An *effect* is a categorical term such as worker or firm, and the other terms are *controls*. A term
is a product of *factors*; `spec` has their values, and `spans` each term's positions in `params`. A
term is `absorbed` if it is right of the formula's bar, and so has no `params`.
"""

import itertools
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from kssreg._api.groups import EffectComparison
from kssreg._api.mobility import EventStudy, moves_behind
from kssreg._api.move_slope import MoveSlope, moves_by_bin
from kssreg._api.results import KSSResults, analysis_of
from kssreg._base.arrays import Array, Sparse, csr
from kssreg._cli.columns import without_computed
from kssreg._cli.support import Counted, RestsOn, UnitCounter
from kssreg._data.levels import encode_groups
from kssreg._effects.observables import complete_rows
from kssreg._formula.specification import Term
from kssreg._formula.syntax import parse
from kssreg._inference.variance.error_model import pay_of, quantile_bins
from kssreg._report.tables import label_of
from kssreg._sample.sample import Sample
from kssreg._tables.across import Periods

PAY_BINS = 20  # in the figure of error variances
_MOST_COEFFICIENTS = 2000  # of a term in results.json; more would be slow, and are hardly read


def _sample(res: KSSResults) -> Sample:
    return analysis_of(res).estimation.sample


def control_terms(res: KSSResults) -> list[Term]:
    """The terms whose coefficients the files list: not the effects, nor what lies within them."""
    coefficients = analysis_of(res).coefficients(res.cov_type)
    effects = [set(term.factors) for term in _sample(res).roles.effects]
    terms = []
    for term, span in coefficients.spans.items():
        categoricals = set(coefficients.spec.categoricals(term))
        is_covariate = bool(term.factors) and not categoricals
        is_effect = not is_covariate and any(categoricals <= factors for factors in effects)
        if 0 < len(span) <= _MOST_COEFFICIENTS and not is_effect:
            terms.append(term)
    return terms


def controls(res: KSSResults) -> list[RestsOn]:
    """The coefficients of the controls."""
    spec = analysis_of(res).coefficients(res.cov_type).spec
    return [RestsOn.coefficients(spec, term) for term in control_terms(res)]


def hypothesis(res: KSSResults, keyword: str, text: str) -> Iterator[RestsOn]:
    """A test rests on all that the controls' coefficients which it names rest on.

    `keyword` is the argument of `wald_test` or `explained` that took `text`. With "restricted",
    `text` is a smaller formula, and names the terms that it leaves out. To name a whole term counts
    only if the term has a single coefficient.
    """
    for part in controls(res):
        assert part.labels is not None
        *labels, _ = part.labels  # the last is the intercept
        if keyword == "restricted":
            is_tested = [len(labels) == 1 and not has_word(text, labels[0].split("[")[0])]
        else:
            is_whole_dummy = len(labels) == 1 and has_word(text, labels[0].split("[")[0])
            is_tested = [is_whole_dummy or has_word(text, label) for label in labels]
        if any(is_tested):
            yield replace(
                part, labels=None, needs=part.needs[np.flatnonzero(is_tested)].reshape(1, -1)
            )


def has_word(text: str, word: str) -> bool:
    """Whether `word` stands in `text`, and not as a part of a longer one."""
    return re.search(rf"(?<!\w){re.escape(word)}(?!\w)", text) is not None


def regression(res: KSSResults, formula: str, has_outcome: bool = False) -> Iterator[RestsOn]:
    """The coefficients of a further regression, on the sample's rows that have all its values.

    What is left of the ~ counts only if the regression `has_outcome`.
    """
    sample = _sample(res)
    text = formula if has_outcome else formula.rpartition("~")[2]
    parsed = parse(text, sample.frame.names, 1 if has_outcome else None)  # the number of outcomes
    # `without_computed` drops the terms that use what the fit computes, such as firm_effect. So the
    # two empty dicts give the formula no names but the data's columns.
    rows, spec = complete_rows(sample, without_computed(parsed, sample.frame.names), {}, {})
    yield RestsOn.every_group(None, np.zeros(len(rows), np.intp), rows)
    for term in spec.terms:
        if not term.absorbed:
            yield RestsOn.coefficients(spec, term, rows)


def pay_bins(res: KSSResults, figure: str) -> RestsOn:
    """The figure of error variances has a point for each bin of the workers' pay."""
    # `main` is the fit that gives the components, and pay is the worker's mean fitted value.
    bins = quantile_bins(pay_of(analysis_of(res).estimation.main), PAY_BINS)
    return RestsOn.every_group([figure], bins)


def by(res: KSSResults, column: str, index: pd.MultiIndex) -> RestsOn:
    """`index` has the same number of lines for each group of `column`, in order."""
    codes, groups = encode_groups(_sample(res).frame.column(column))
    group_of_line = np.repeat(np.arange(len(groups)), len(index) // len(groups))
    return RestsOn.groups(list(map(label_of, index)), group_of_line[:, None], codes)


def all_groups(res: KSSResults, column: str) -> RestsOn:
    """A table that compares the groups of `column`."""
    codes, _ = encode_groups(_sample(res).frame.column(column))
    return RestsOn.every_group(None, codes)


def coworkers(res: KSSResults, columns: list[str]) -> RestsOn:
    """The table is over the rows that are not alone in their group."""
    # `groups` has each row's group, and `missing` marks the rows that lack a value of `columns`.
    grouped = analysis_of(res).grouped_rows(columns)
    rows = np.flatnonzero((np.bincount(grouped.groups)[grouped.groups] > 1) & ~grouped.missing)
    return RestsOn.every_group(None, np.zeros(len(rows), int), rows)


def across(res: KSSResults, factor: str, index: pd.Index) -> RestsOn:
    """The lines of two periods s and t need the rows in s of the firms that also have t, and the
    reverse. Their label names both periods, so they need all the rows of each too.

    `index` has the covariances for s <= t, and then the correlations for s < t.
    """
    analysis = analysis_of(res)
    design = analysis.estimation.design
    # `periods.effect` names the effect that varies by period, such as firm:year. `block.codes` has
    # each row's level of it. None asks for whichever effect has `factor`; "auto" is the method.
    periods = Periods.of(analysis.component_set, factor, None, "auto")
    level_of_row = design.family_of(design.effects[periods.effect]).block.codes
    is_present = periods.cells >= 0  # `cells` has the effect's levels, (periods, firms), or -1
    count = len(is_present)
    by_level = np.argsort(periods.cells[is_present])
    period, firm = (codes[by_level] for codes in np.nonzero(is_present))

    def members(positions: Array) -> Sparse:
        """Group s * count + t has the rows in s of the firms that have t."""
        level = level_of_row[positions]
        position, other = np.nonzero(is_present.T[firm[level]])
        entries = position, period[level][position] * count + other
        return csr((np.ones(len(position)), entries), (len(positions), count**2))

    all_periods = range(count)
    pairs = [
        *itertools.combinations_with_replacement(all_periods, 2),
        *itertools.combinations(all_periods, 2),
    ]
    s, t = np.transpose(pairs)
    needs = np.column_stack([s * count + t, t * count + s, s * count + s, t * count + t])
    return RestsOn(list(map(label_of, index)), needs, members)


def comparison(effects: EffectComparison) -> Counted:
    """Two groups that are fitted apart, and the levels that they have in common."""
    # `whole_size` is the lesser of a fit's numbers of workers and of firms. `effects.effects` has a
    # row for each common level. The 1 is the counter's minimum size, which plays no part here.
    sizes = [UnitCounter.of(_sample(res), 1).whole_size() for res in effects.results.values()]
    return Counted(None, [min(len(effects.effects), *sizes)])


def moves(check: MoveSlope) -> Iterator[RestsOn]:
    """The table rests on all the moves, and the figure on each of its bins, on either side."""
    rows, bins = moves_by_bin(check)  # each move's rows on either side, (moves, 2), and its bin
    yield RestsOn.every_group(None, np.zeros(rows.size, int), rows.ravel())
    # The label "" is the figure's. Bin b has two groups: 2b before the move, and 2b + 1 after.
    yield RestsOn.every_group([""], (2 * bins[:, None] + [0, 1]).ravel(), rows.ravel())


def events(study: EventStudy) -> Iterator[RestsOn]:
    """A line of means needs its movers' rows both before and after the move, as each of its means
    is of one side. A line on symmetry needs its moves up, and its moves down."""
    # For each move: its rows, (moves, 2 * window); its line of `study`; and whether it is between
    # two groups of firms.
    rows, line, is_in_symmetry = moves_behind(study)
    window = rows.shape[1] // 2
    sides = rows[:, window - 1 : window + 1]  # the last row at the old firm, the first at the new
    labels = [label_of(("means", *cell)) for cell in study.index]
    needs = np.arange(2 * len(study)).reshape(-1, 2)
    yield RestsOn.groups(labels, needs, (2 * line[:, None] + [0, 1]).ravel(), sides.ravel())

    pairs = study.symmetry.index
    labels = [label_of(("symmetry", *pair)) for pair in pairs]
    needs = np.column_stack([study.index.get_indexer(p) for p in (pairs, pairs.swaplevel())])
    codes = np.repeat(line[is_in_symmetry], 2)
    yield RestsOn.groups(labels, needs, codes, sides[is_in_symmetry].ravel())
