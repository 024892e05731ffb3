"""The summary of one component (the paper's Table 5)."""

from kssreg._components.estimator import ESTIMATORS
from kssreg._inference.components.estimate import SMOOTH_NOTE, ComponentEstimate
from kssreg._inference.intervals.distributions import critical_value
from kssreg._inference.intervals.weak_identification import curvature
from kssreg._report.tables import Summary, TextTable, number


def _shown_q(component: ComponentEstimate, method: str) -> list[int]:
    found = component.diagnostics(method)
    most = min(2, len(found.eigenvalues)) if component.definition.is_quadratic else 0
    return sorted({*range(most + 1), found.q})


def summary_notes(component: ComponentEstimate, method: str) -> list[str]:
    asked: list[int | str] = ["auto", *_shown_q(component, method)]
    notes = [note for q in asked for note in component.interval_notes(q, method)]
    return list(dict.fromkeys([*component.reasons, *notes]))


def component_summary(component: ComponentEstimate, alpha: float, method: str) -> Summary:
    found = component.diagnostics(method)
    lines = {name: number(v, 6) for name, v in zip(ESTIMATORS, component.values, strict=True)}
    lines[f"Standard error ({found.method})"] = number(component.se(method), 6)
    if component.mc_error:
        lines["Simulation error"] = number(component.mc_error, 6)
    for q in _shown_q(component, method):
        label = f"{100 * (1 - alpha):g}% interval, q = {q}" + " (chosen)" * (q == found.q)
        lower, upper = component.interval(alpha, q, method)
        lines[label] = f"[{number(lower, 6)}, {number(upper, 6)}]"
        if q:
            kappa = curvature(found.eigenvalues[:q], component.variance(method, q).covariance)
            z = critical_value(kappa, q, alpha)
            lines[f"Curvature and critical value, q = {q}"] = f"{number(kappa)}, {z:.4f}"
    lines["Top eigenvalue shares"] = ", ".join(map(number, found.eigenvalue_shares[:3]))
    lines["Lindeberg statistics"] = ", ".join(map(number, found.lindeberg[:3]))
    lines["Sum of squared eigenvalues"] = f"{found.sum_squared_eigenvalues:.3g}"
    lines["Rows treated conservatively"] = f"{found.conservative_rows:.2%}"
    lines["Pairs treated conservatively"] = f"{found.conservative_pairs:.2%}"
    notes = [*summary_notes(component, method), *[SMOOTH_NOTE] * (found.method == "smooth")]
    return Summary([TextTable([list(line) for line in lines.items()], None, component.name)], notes)
