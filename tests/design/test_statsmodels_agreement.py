"""params, bse and the fit statistics are statsmodels' own, by label."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import kssreg
from kssreg import KSSError

from ..designs import AKM, dense_design, fit, kept, small_panel

pytestmark = pytest.mark.filterwarnings("ignore::kssreg.KSSWarning")
FORMULAS = [
    "y ~ 1",
    "y ~ x + z - 1",
    "y ~ x * z + I(x**2) + np.exp(z)",
    AKM,
    "y ~ x + C(firm) + C(worker) + C(job)",
    "y ~ C(firm) + C(worker) + x - 1",
    "y ~ C(firm) * x",
    "y ~ C(firm) + C(firm):x + z",
    "y ~ C(firm):x + z",
    "y ~ C(job) * C(half) + x",
    "y ~ C(worker) + C(job):C(half)",
    "y ~ C(half) + C(job):C(half) + C(job):C(half):x",
    "y ~ C(worker) + C(firm, Treatment(2)) + C(job, Sum)",
    "y ~ C(firm, Helmert) * C(half, Poly) + C(job, Diff)",
    "y ~ C(job, levels=[3, 1, 0, 2]) + center(x) + Q('z')",
    'y ~ C(worker) + C(text, Treatment(reference="b")) + flag + flag:x',
    "np.log(y + 9) ~ C(worker) + bs(x, df=4) + text + double(z)",
    "y ~ C(half) + C(half):bs(x, df=3)",
]


def double(values):
    return 2 * values


def panel(seed):
    data = small_panel(seed, workers=70, rows=(1, 6), move=0.8)
    return data.assign(text=np.array(list("abc"))[data.cluster % 3], flag=data.z > 0.3)


@pytest.mark.parametrize("formula", FORMULAS)
@settings(max_examples=2)
@given(seed=st.integers(0, 10**6), weighted=st.booleans())
def test_every_covariance(formula, seed, weighted):
    data = panel(seed)
    res = fit(formula, data, weights="w" if weighted else None)
    data, fit_as = kept(res, data), res.model.fit
    model = smf.wls(formula, data, weights=data.w if weighted else 1.0)
    for cov_type in ("nonrobust", "HC0", "HC1", "HC2", "HC3"):
        ours, theirs = fit_as(cov_type), model.fit(cov_type=cov_type)
        assert list(ours.params.index) == list(theirs.params.index) == res.model.exog_names
        for name in ("params", "bse", "tvalues", "pvalues"):
            assert_allclose(getattr(ours, name), getattr(theirs, name), 1e-8, 1e-9, err_msg=name)
    assert_allclose(ours.conf_int(0.1), theirs.conf_int(0.1), 1e-8, 1e-9)
    assert_allclose(ours.cov_params(), theirs.cov_params(), 1e-8, 1e-9)
    assert_allclose(res.model.exog, model.exog, atol=1e-10)
    assert_allclose(res.predict(data[:9]), theirs.fittedvalues[:9], 1e-9, 1e-10)
    names = "nobs df_model df_resid ssr scale rsquared rsquared_adj resid wresid fittedvalues llf "
    for name in (names + "aic bic ess mse_total mse_resid normalized_cov_params").split():
        assert_allclose(getattr(res, name), getattr(theirs, name), 1e-8, 1e-9, err_msg=name)


@pytest.mark.parametrize("use_t", [None, True, False])
def test_switching_the_covariance(use_t):
    """statsmodels inherits `use_t`. Here an unset one follows the covariance, as in `fit`."""
    formula, data = "y ~ C(firm) + x", panel(0)
    ours = fit(formula, data, cov_type="HC0", use_t=use_t).get_robustcov_results("HC3")
    theirs = smf.ols(formula, data).fit(cov_type="HC0", use_t=use_t).get_robustcov_results("HC3")
    assert ours.use_t == theirs.use_t
    for name in ("bse", "pvalues"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), 1e-8, 1e-300)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
def test_tests(cov_type):
    formula, data = "y ~ C(firm) + C(job) * C(half) + x + z", panel(0)
    ours, theirs = (
        fit(formula, data, cov_type=cov_type),
        smf.ols(formula, data).fit(cov_type=cov_type),
    )
    r = np.random.default_rng(0).standard_normal((3, len(ours.params)))
    texts = [
        "x = z = 1",
        "C(firm)[T.1] - 2 * C(firm)[T.3] / 4 = x + 1, Intercept",
        "(x = 1), (z = 0)",
    ]
    for given_r in (*texts, r, (r, [1, 2, 3]), r[0]):
        a, b = ours.t_test(given_r), theirs.t_test(given_r)
        assert_allclose(a.summary_frame(), b.summary_frame(), 1e-8, 1e-12)
        for a, b in (
            (ours.wald_test(given_r), theirs.wald_test(given_r, scalar=True)),
            (ours.f_test(given_r), theirs.f_test(given_r)),
            (
                ours.f_test(given_r, cov_p=np.eye(r.shape[1])),
                theirs.f_test(given_r, cov_p=np.eye(r.shape[1])),
            ),
        ):
            assert_allclose(
                [a.statistic, a.pvalue, a.df_denom], [b.statistic, b.pvalue, b.df_denom], 1e-7
            )
    a, b = (res.wald_test_terms(scalar=True, combine_terms=["job"]).table for res in (ours, theirs))
    columns = ["statistic", "pvalue", "df_constraint"]
    assert_allclose(a.loc[b.index, columns], b[columns].astype(float), 1e-7)
    assert_allclose([ours.fvalue, ours.f_pvalue], [theirs.fvalue, theirs.f_pvalue], 1e-7)
    assert_allclose(ours.cov_params(r, other=r[:2]), r @ theirs.cov_params() @ r[:2].T, 1e-8)


def test_the_bar_gives_the_same_fit_without_the_params():
    data = panel(1)
    full, bar = fit(AKM + " + C(half) + x", data), fit("y ~ C(half) + x | worker + firm", data)
    assert list(bar.params.index) == ["C(half)[T.1]", "x"]
    assert_allclose(bar.params, full.params[-2:])
    assert_allclose(bar.bse, full.bse[-2:])
    assert_allclose(bar.variance_components(), full.variance_components())
    assert_allclose(bar.predict(kept(bar, data)), full.fittedvalues)
    assert fit("y ~ 1 | worker + firm:half", data).params.empty


def test_an_empty_cell_makes_only_its_own_coefficient_nan():
    data = panel(2).query("job != 2 or half != 1")
    ours, theirs = fit("y ~ C(job) * C(half)", data), smf.ols("y ~ C(job) * C(half)", data).fit()
    assert list(ours.params.index[ours.params.isna()]) == ["C(job)[T.2]:C(half)[T.1]"]
    assert_allclose(ours.params.dropna(), theirs.params[ours.params.notna()])


@pytest.mark.parametrize("formula", ["y ~ C(firm) + double(x)", "y ~ standardize(x) + C(job) - 1"])
def test_from_statsmodels_formula(formula):
    data = panel(3)
    data.loc[data.index[:4], "y"] = np.nan
    theirs = smf.wls(formula, data, weights=data.w).fit()
    ours = kssreg.from_statsmodels(theirs, leave_out="cluster")
    assert ours.resid.index.equals(theirs.resid.index)
    assert_allclose(ours.params[theirs.params.index], theirs.params)
    rows = data.loc[theirs.resid.index]
    direct = kssreg.KSSModel(
        rows.y, theirs.model.exog, weights=rows.w, leave_out=rows.cluster
    ).fit()
    assert_allclose(ours.bse[theirs.params.index], direct.bse)


def test_from_statsmodels_arrays():
    x, y = dense_design(0, 50, 5)
    theirs = sm.OLS(y, x).fit(cov_type="HC2")
    ours = kssreg.from_statsmodels(theirs, cov_type="HC2")
    assert list(ours.params.index) == theirs.model.exog_names
    assert_allclose(ours.bse, theirs.bse)
    assert_allclose(ours.predict(x[:3]), theirs.predict(x[:3]))
    with pytest.raises(KSSError, match="OLS or WLS, not of Logit"):
        kssreg.from_statsmodels(sm.Logit(y > 0, x).fit(disp=0))
