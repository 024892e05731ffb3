"""Components that are made of others, their joint covariance, and their columns in a table.

A component has three `values`: the plug-in, homoscedastic and leave-out (KSS) estimates. A sum,
correlation or share of components applies its function to each of the three. Its standard error is
by the delta method, from the function's gradient at the KSS values. The same gradient carries over
the `batches`, whose spread is the simulation error of random projections.

q is the number of a component's weakly identified directions, which its interval allows for.

A component's `linearization` is its first-order form: its `parts` are quadratic forms in the
coefficients, each with the derivative in it, and `of_total` is the derivative in var(y).
`linearize` builds it on demand. `reasons` are notes for the user, `is_bound` marks an estimate that
may be only an upper bound, and `numerator` is the component that a share of var(y) is of. The
*Lindeberg statistic* is one row's largest squared weight in the weak directions.

A linearisation `is_zero` if the component is zero whatever the outcome, and `is_ratio` if it is
only approximate. Controls are *partialled* if they were fitted first and taken off y.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from kssreg._base.arrays import Array
from kssreg._base.checks import first_few
from kssreg._components.statistic import correlation_of
from kssreg._inference.components import controls_noise
from kssreg._inference.components.estimate import (
    SMOOTH_NOTE,
    ComponentEstimate,
    Linearization,
    NoStandardError,
)
from kssreg._inference.variance import smooth

Terms = Sequence[tuple[float, ComponentEstimate]]
"""Components of one fit, each with its factor or derivative."""

INFERENCE = ["se", "lower", "upper", "q"]  # the columns that `inference` fills
_NAMES_IN_NOTE = 8  # components that a note lists, so that it stays short
_WEAK = (
    "These are weakly identified, as behind a bottleneck: {}. Use their intervals with q above 0, "
    "not 1.96 standard errors."
)
_FEW_ROWS = (
    "The intervals of {} lean on fewer than ten rows (Lindeberg statistic above 0.1), too few for "
    "the normal approximation."
)


def combination(name: str, terms: Terms) -> ComponentEstimate:
    """The sum of each factor times its component."""
    values = np.sum([factor * component.values for factor, component in terms], axis=0)
    return _derived(name, values, terms, is_ratio=False)


def correlation(
    name: str, moments: Sequence[ComponentEstimate], totals: Sequence[Array] = ()
) -> ComponentEstimate:
    """The correlation from `moments`: a covariance, and then its two variances.

    `totals` are the variances of the two outcomes if they differ. Beside them, a variance is judged
    to be zero or not.
    """
    covariance, first, second = moments
    totals = totals or [first.estimation.decomposition.total] * 2
    values, factors, notes = correlation_of(covariance.values, first.values, second.values, totals)
    gradient = list(zip(map(float, factors), (covariance, first, second), strict=True))
    ratio = _derived(name, values, gradient, is_ratio=True)
    return replace(ratio, reasons=ratio.reasons + notes)


def share(component: ComponentEstimate, total: ComponentEstimate) -> ComponentEstimate:
    """A component over `total`, which is var(y); NaN if that is zero."""
    if total.kss and not component.values.any():  # zero by design, and so is its share
        return component
    denominator = total.kss or np.nan
    gradient = [(1 / denominator, component), (-component.kss / denominator**2, total)]
    ratio = _derived(component.name, component.values / denominator, gradient, is_ratio=True)
    return replace(ratio, is_bound=component.is_bound, numerator=component)


def zero(name: str, like: ComponentEstimate) -> ComponentEstimate:
    """A component that is zero by design, with the fit and the notes of `like`."""
    linearize = partial(Linearization, [])
    return replace(like, name=name, values=np.zeros(3), batches={}, linearize=linearize)


def _derived(name: str, values: Array, gradient: Terms, is_ratio: bool) -> ComponentEstimate:
    """A function of components, from its `values` and `gradient`. It has the class of the first."""
    batches: dict[str, Array] = {}
    for factor, component in gradient:
        for kind, by_batch in component.batches.items():
            batches[kind] = batches.get(kind, 0) + factor * by_batch
    reasons = (reason for _, component in gradient for reason in component.reasons)
    _, first = gradient[0]
    return replace(
        first,
        name=name,
        values=values,
        batches=batches,
        reasons=tuple(dict.fromkeys(reasons)),
        linearize=partial(_linearize, gradient, is_ratio),
        is_bound=False,
        numerator=None,
    )


def _linearize(gradient: Terms, is_ratio: bool) -> Linearization:
    """The chain rule. If any term has no standard error, its `NoStandardError` passes on."""
    terms = [(factor, component.linearization) for factor, component in gradient]
    return Linearization(
        parts=[(outer * inner, part) for outer, term in terms for inner, part in term.parts],
        of_total=sum(factor * term.of_total for factor, term in terms),
        is_ratio=is_ratio or any(term.is_ratio and not term.is_zero for _, term in terms),
    )


def has_inference(component: ComponentEstimate) -> bool:
    """Whether a component has a standard error."""
    try:
        return not (np.isnan(component.kss) or component.linearization.is_zero)
    except NoStandardError:
        return False


def joint_covariance(components: Sequence[ComponentEstimate]) -> Array:
    """The covariance matrix of KSS estimates of one fit; NaN for those with no standard error.

    Its diagonal has exactly their squared standard errors.
    """
    covariance = np.full((len(components), len(components)), np.nan)
    positions = [j for j, component in enumerate(components) if has_inference(component)]
    if not positions:
        return covariance
    usable = [components[j] for j in positions]
    estimation = usable[0].estimation
    squares = np.array([component.se("auto") ** 2 for component in usable])
    variances = [component.sampling_variance for component in usable]
    # Each estimate is y'Cy for its `c_matrix`; its `grid` has the bins of its error variances.
    correlations = smooth.correlations(
        estimation.main,
        [(variance.c_matrix, variance.grid) for variance in variances],
        usable[0].shared_inference.seed,
    )
    if controls_noise.are_partialled(estimation):
        correlations = controls_noise.correlations(estimation, variances, correlations)
    covariance[np.ix_(positions, positions)] = correlations * np.sqrt(np.outer(squares, squares))
    return covariance


def inference(components: Iterable[ComponentEstimate], alpha: float) -> tuple[Array, list[str]]:
    """The columns `INFERENCE`, (components, 4); and each note that a reader must act on, once."""
    rows = []
    names_by_note: dict[str, list[str]] = {}
    for component in components:
        subject = component.numerator or component  # a share is as weak as its numerator
        templates = []
        if has_inference(component):
            lower, upper = component.interval(alpha, "auto", "auto")
            rows.append([component.se("auto"), lower, upper, component.choose_q("auto")])
            # A count and the Lindeberg statistic; each is 0 unless it is large enough to matter.
            weak_directions, large_lindeberg = subject.weaknesses("auto")
            if weak_directions:
                templates.append(_WEAK)
            if large_lindeberg:
                templates.append(_FEW_ROWS)
            if component.has_noisy_controls:
                templates.append(controls_noise.NOISY_CONTROLS)
        else:
            rows.append([np.nan] * len(INFERENCE))
            try:
                if not np.isnan(component.kss):
                    component.require_inference()
            except NoStandardError as error:
                templates.append("No standard error for {}: " + error.reason)
        for template in templates:
            names_by_note.setdefault(template, []).append(subject.name)
    notes = [
        template.replace("{}", first_few(list(dict.fromkeys(names)), _NAMES_IN_NOTE))
        for template, names in names_by_note.items()
    ]
    return np.array(rows, float), [*notes, SMOOTH_NOTE]
