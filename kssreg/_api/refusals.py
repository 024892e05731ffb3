"""What statsmodels has, and cannot be given here, each with the way out."""

from typing import Any

from kssreg.errors import NotAvailable

_TESTS = "Use wald_test, with terms= or restricted=."
_LIKELIHOOD = "kssreg fits by least squares alone. Use results.llf, or statsmodels' OLS."
OF_RESULTS = {
    "compare_lm_test": _TESTS,
    "el_test": _TESTS,
    "conf_int_el": "Use conf_int.",
    "diagn": "Pass results.resid to the functions of statsmodels.stats.",
    "het_scale": "Use sigma2, the leave-out error variances.",
}
OF_MODEL = {
    **dict.fromkeys(
        ["loglike", "score", "hessian", "hessian_factor", "information", "get_distribution"],
        _LIKELIHOOD,
    ),
    "fit_regularized": "The leave-out correction is for least squares. Use fit.",
    "initialize": "Build another model with from_formula.",
    "pinv_wexog": "It is dense. Use results.leverage, or results.get_influence().",
    "wexog_singular_values": "Use results.eigenvals.",
    "normalized_cov_params": "Use results.normalized_cov_params.",
}


def refuse(owner: Any, name: str, known: dict[str, str]) -> Any:
    """For `__getattr__`."""
    if name in known:
        raise NotAvailable(f"{name} is not available in kssreg. {known[name]}")
    return object.__getattribute__(owner, name)  # Python's own error, or that of a property
