"""Members of statsmodels' OLS model and results that kssreg cannot give, and what to use instead.

`KSSModel` and `KSSResults` pass every attribute that they lack to `refuse`, so that a user who
comes from statsmodels gets advice rather than a bare AttributeError.
"""

from typing import Any

from kssreg.errors import NotAvailable

_USE_WALD_TEST = "Use wald_test, with terms= or restricted=."
_NO_LIKELIHOOD = "kssreg fits by least squares alone. Use results.llf, or statsmodels' OLS."

# The advice for each member that the results lack, and for each that the model lacks.
RESULTS_ADVICE = {
    "compare_lm_test": _USE_WALD_TEST,
    "el_test": _USE_WALD_TEST,
    "conf_int_el": "Use conf_int.",
    "diagn": "Pass results.resid to the functions of statsmodels.stats.",
    "het_scale": "Use sigma2, the leave-out error variances.",
}
MODEL_ADVICE = {
    **dict.fromkeys(
        ["loglike", "score", "hessian", "hessian_factor", "information", "get_distribution"],
        _NO_LIKELIHOOD,
    ),
    "fit_regularized": "The leave-out correction is for least squares. Use fit.",
    "initialize": "Build another model with from_formula.",
    "pinv_wexog": "It is dense. Use results.leverage, or results.get_influence().",
    "wexog_singular_values": "Use results.eigenvals.",
    "normalized_cov_params": "Use results.normalized_cov_params.",
}


def refuse(owner: object, name: str, advice: dict[str, str]) -> Any:
    """Raise the error for an attribute that `owner` lacks: `NotAvailable`, if `advice` has it."""
    if name in advice:
        raise NotAvailable(f"{name} is not available in kssreg. {advice[name]}")
    # Repeating the lookup raises Python's own error, or the one that a property raised.
    return object.__getattribute__(owner, name)
