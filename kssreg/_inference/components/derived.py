"""Components that are made of others, their joint covariance, and their columns in a table."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from kssreg._base.arrays import Array
from kssreg._base.checks import first_few
from kssreg._components.statistic import correlation_of
from kssreg._inference.components.estimate import (
    SMOOTH_NOTE,
    ZERO,
    ComponentEstimate,
    Linearization,
)
from kssreg._inference.variance import smooth

Terms = Sequence[tuple[float, ComponentEstimate]]
INFERENCE = ["se", "lower", "upper", "q"]
_WEAK = (
    "These are weakly identified, as behind a bottleneck: {}. Use their intervals with q above 0, "
    "not 1.96 standard errors."
)
_THIN = (
    "The intervals of {} lean on fewer than ten rows (Lindeberg statistic above 0.1), too few for "
    "the normal approximation."
)


def combination(name: str, terms: Terms) -> ComponentEstimate:
    """A sum of multiples."""
    values = np.sum([factor * own.values for factor, own in terms], axis=0)
    return _function(name, values, terms, False)


def correlation(
    name: str, moments: Sequence[ComponentEstimate], totals: Sequence[Array] = ()
) -> ComponentEstimate:
    """Of a covariance and its two variances. `totals` are the variances of the two outcomes, if
    they differ."""
    both, first, second = moments
    totals = totals or [first.estimation.decomposition.total] * 2
    values, factors, notes = correlation_of(both.values, first.values, second.values, totals)
    gradient = list(zip(map(float, factors), (both, first, second), strict=True))
    found = _function(name, values, gradient, True)
    return replace(found, reasons=found.reasons + notes)


def share(own: ComponentEstimate, total: ComponentEstimate) -> ComponentEstimate:
    size = total.kss or np.nan
    gradient = [(1 / size, own), (-own.kss / size**2, total)]
    found = _function(own.name, own.values / size, gradient, True)
    return replace(found, is_bound=own.is_bound, numerator=own)


def zero(name: str, like: ComponentEstimate) -> ComponentEstimate:
    define = partial(Linearization, [], obstacle=ZERO)
    return replace(like, name=name, values=np.zeros(3), batches={}, define=define)


def _function(name: str, values: Array, gradient: Terms, is_ratio: bool) -> ComponentEstimate:
    batches: dict[str, Array] = {}
    for factor, own in gradient:
        for kind, drawn in own.batches.items():
            batches[kind] = batches.get(kind, 0) + factor * drawn
    return replace(
        gradient[0][1],
        name=name,
        values=values,
        batches=batches,
        reasons=tuple(dict.fromkeys(reason for _, own in gradient for reason in own.reasons)),
        define=partial(_linearised, gradient, is_ratio),
        is_bound=False,
        numerator=None,
    )


def _linearised(gradient: Terms, is_ratio: bool) -> Linearization:
    found = [
        (factor, own.definition) for factor, own in gradient if own.definition.obstacle != ZERO
    ]
    return Linearization(
        [(factor * f, part) for factor, own in found for f, part in own.parts],
        sum(factor * own.of_total for factor, own in found),
        is_ratio or any(own.is_ratio for _, own in found),
        next((own.obstacle for _, own in found if own.obstacle), "" if found else ZERO),
    )


def has_inference(component: ComponentEstimate) -> bool:
    return not (np.isnan(component.kss) or component.definition.obstacle)


def joint_covariance(components: Sequence[ComponentEstimate]) -> Array:
    """Of KSS estimates of one fit. Its diagonal has their squared standard errors."""
    out = np.full((len(components),) * 2, np.nan)
    known = [j for j, own in enumerate(components) if has_inference(own)]
    if known:
        found, first = [components[j] for j in known], components[known[0]]
        errors = np.array([own.se("auto") for own in found])
        kernels = [(own.sampling_variance.kernel, own.sampling_variance.grid) for own in found]
        joint = smooth.correlations(first.estimation.main, kernels, first.shared_inference.seed)
        out[np.ix_(known, known)] = joint * np.outer(errors, errors)
    return out


def inference(components: Iterable[ComponentEstimate], alpha: float) -> tuple[Array, list[str]]:
    """The columns `INFERENCE`; and each note that a reader must act on, once."""
    rows, concerned = [], dict[str, list[str]]()
    for own in components:
        notes = []
        if has_inference(own):
            interval = own.interval(alpha, "auto", "auto")
            rows.append([own.se("auto"), *interval, own.choose_q("auto")])
            is_weak, is_thin = (own.numerator or own).weaknesses("auto")
            notes = [_WEAK] * bool(is_weak) + [_THIN] * bool(is_thin)
        else:
            rows.append([np.nan] * len(INFERENCE))
            if not np.isnan(own.kss):
                notes = ["No standard error for {}: " + own.definition.obstacle]
        for note in notes:
            concerned.setdefault(note, []).append((own.numerator or own).name)
    notes = [
        note.replace("{}", first_few(list(dict.fromkeys(names)), 8))
        for note, names in concerned.items()
    ]
    return np.array(rows, float), [*notes, SMOOTH_NOTE]
