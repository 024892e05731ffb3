"""The summary of one variance component, modelled on Table 5 of KSS.

It lists the plug-in, homoscedastic and leave-out estimates of the component β'Aβ, the standard
error, intervals for several q, and diagnostics. q is the number of leading eigenvectors of A,
relative to X'X, that are treated as weakly identified. With q = 0 the interval is the normal one;
otherwise its critical value grows with a *curvature* κ (KSS, Lemma 7). A *Lindeberg statistic* is
the largest squared weight of one row in an eigenvector, and should be small.

A `ComponentEstimate` has the three estimates in `values`, its caveats in `reasons`, and in
`mc_error` the standard error that random projections add, which is zero for an exact fit. Rows, or
pairs of rows, are *treated conservatively* if their part in the sampling variance is biased
upwards.

`linearization.is_quadratic` says that the component is exactly some β'Aβ: it is no ratio, and does
not involve var(y). `variance(method, q).covariance` is the joint covariance of the q weak
directions and the rest of the estimate. `diagnostics.q` is the q that was chosen, and
`diagnostics.method` the estimator of the sampling variance that ran; "smooth" uses a model of the
error variances.
"""

from kssreg._base.options import SEMethod, WeakDirections
from kssreg._components.estimator import ESTIMATORS
from kssreg._inference.components.estimate import SMOOTH_NOTE, ComponentEstimate
from kssreg._inference.intervals.distributions import critical_value
from kssreg._inference.intervals.weak_identification import curvature
from kssreg._report.tables import Summary, TextTable, number

_LARGEST_Q_SHOWN = 2  # beside the chosen q, so that a reader sees how much the choice matters
_EIGENVALUES_SHOWN = 3
_DECIMALS = 6  # of estimates, standard errors and intervals


def _shown_q(component: ComponentEstimate, method: SEMethod) -> list[int]:
    """The values of q that get an interval. A ratio, such as a correlation, has only q = 0."""
    diagnostics = component.diagnostics(method)
    largest = 0
    if component.linearization.is_quadratic:
        largest = min(_LARGEST_Q_SHOWN, len(diagnostics.eigenvalues))
    return sorted({*range(largest + 1), diagnostics.q})


def summary_notes(component: ComponentEstimate, method: SEMethod) -> list[str]:
    """The component's caveats, and those of each interval in its summary."""
    q_values: list[WeakDirections] = ["auto", *_shown_q(component, method)]
    notes = [note for q in q_values for note in component.interval_notes(q, method)]
    return list(dict.fromkeys([*component.reasons, *notes]))


def component_summary(component: ComponentEstimate, alpha: float, method: SEMethod) -> Summary:
    """The table of one component, with intervals of level 1 - alpha. `method` is the estimator of
    its sampling variance."""
    diagnostics = component.diagnostics(method)
    lines: dict[str, str] = {
        estimator: number(value, _DECIMALS)
        for estimator, value in zip(ESTIMATORS, component.values, strict=True)
    }
    lines[f"Standard error ({diagnostics.method})"] = number(component.se(method), _DECIMALS)
    if component.mc_error:
        lines["Simulation error"] = number(component.mc_error, _DECIMALS)
    for q in _shown_q(component, method):
        label = f"{100 * (1 - alpha):g}% interval, q = {q}"
        if q == diagnostics.q:
            label += " (chosen)"
        lower, upper = component.interval(alpha, q, method)
        lines[label] = f"[{number(lower, _DECIMALS)}, {number(upper, _DECIMALS)}]"
        if q:
            kappa = curvature(diagnostics.eigenvalues[:q], component.variance(method, q).covariance)
            z = critical_value(kappa, q, alpha)
            lines[f"Curvature and critical value, q = {q}"] = f"{number(kappa)}, {z:.4f}"
    top = slice(_EIGENVALUES_SHOWN)
    lines["Top eigenvalue shares"] = ", ".join(map(number, diagnostics.eigenvalue_shares[top]))
    lines["Lindeberg statistics"] = ", ".join(map(number, diagnostics.lindeberg[top]))
    lines["Sum of squared eigenvalues"] = f"{diagnostics.sum_squared_eigenvalues:.3g}"
    lines["Rows treated conservatively"] = f"{diagnostics.conservative_rows:.2%}"
    lines["Pairs treated conservatively"] = f"{diagnostics.conservative_pairs:.2%}"
    notes = summary_notes(component, method)
    if diagnostics.method == "smooth":
        notes.append(SMOOTH_NOTE)
    table = TextTable([list(line) for line in lines.items()], title=component.name)
    return Summary([table], notes)
