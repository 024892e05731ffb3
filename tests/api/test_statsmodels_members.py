"""Each member of statsmodels' results gives its answer, or our error with the way out."""

import inspect
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col
from statsmodels.stats.anova import anova_lm

from kssreg import KSSError, KSSWarning
from kssreg._base import jit
from kssreg._linalg import conjugate_gradients

from ..designs import fit, small_panel

FORMULA = "y ~ C(firm) * C(half) + x + z"


@pytest.fixture(scope="module")
def rows():
    return small_panel(0, workers=40).reset_index(drop=True)


@pytest.fixture(scope="module")
def both(rows):
    return fit(FORMULA, rows, cov_type="nonrobust"), smf.ols(FORMULA, rows).fit()


def test_every_member(both):
    both[1].summary()  # which adds some
    for ours, theirs in (both, (both[0].model, both[1].model)):
        for name in (name for name in dir(theirs) if name[0] != "_"):
            try:
                found, expected = getattr(ours, name), getattr(theirs, name)
            except KSSError as error:
                assert "not available" in str(error) and not hasattr(ours, name)
                continue
            if isinstance(expected, float | int | np.ndarray | pd.Series | pd.DataFrame):
                assert_allclose(found, expected, 1e-7, 1e-9, err_msg=name)


@pytest.mark.parametrize(
    "name", ["summary", "summary2", "get_prediction", "outlier_test", "info_criteria"]
)
def test_arguments_come_in_the_same_order(both, name):
    ours, theirs = (
        [n for n in inspect.signature(getattr(res, name)).parameters if n != "kwargs"]
        for res in both
    )
    assert ours[: len(theirs)] == theirs


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC3"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_predictions(rows, cov_type, weights):
    formula = "y ~ C(worker) + C(firm) + bs(x, df=3)"
    ours = fit(formula, rows, cov_type=cov_type, weights=weights)
    theirs = smf.wls(formula, rows, weights=rows.w if weights else np.ones(len(rows))).fit(
        cov_type=cov_type
    )
    new = rows[:30].assign(firm=rows.firm[30:60].to_numpy())
    for given in (
        {},
        {"exog": new, "weights": new.w.to_numpy()},
        {"exog": theirs.model.exog[:5], "transform": False},
    ):
        assert_allclose(
            *(res.get_prediction(**given).summary_frame() for res in (ours, theirs)), 1e-7
        )
    with pytest.warns(KSSWarning, match="unseen"):
        assert np.isnan(ours.get_prediction(new.assign(firm=99)).se_mean).all()


def test_influence(both, rows):
    ours, theirs = (res.get_influence() for res in both)
    pd.testing.assert_frame_equal(ours.summary_frame(), theirs.summary_frame())
    for name in [
        "dfbeta",
        "cov_ratio",
        "resid_press",
        "resid_std",
        "params_not_obsi",
        "det_cov_params_not_obsi",
    ]:
        assert_allclose(
            getattr(ours, name),
            getattr(theirs, name),
            1e-6,
            err_msg=name,
            atol=1e-12 * name.startswith("df"),
        )
    assert str(ours.summary_table()) == str(theirs.summary_table())
    assert_allclose(*(res.outlier_test() for res in both))
    absorbed = fit("y ~ x + z | firm:half", rows).get_influence().summary_frame()
    pd.testing.assert_frame_equal(absorbed, theirs.summary_frame()[absorbed.columns])


def test_comparisons_and_anova(both, rows):
    (ours, theirs), smaller = both, "y ~ C(firm) + x"
    own, other = fit(smaller, rows), smf.ols(smaller, rows).fit()
    for name in ("compare_f_test", "compare_lr_test"):
        assert_allclose(getattr(ours, name)(own), getattr(theirs, name)(other))
    with pytest.raises(KSSError, match="same .* rows"):
        ours.compare_f_test(fit(smaller, rows[1:]))
    with pytest.warns(KSSWarning, match="one variance"):
        fit(FORMULA, rows).compare_f_test(own)
    assert_allclose(ours.info_criteria("hqic", 1), theirs.info_criteria("hqic", 1))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # statsmodels' own
        pd.testing.assert_frame_equal(
            anova_lm(own, ours), anova_lm(other, theirs), check_dtype=False
        )
        for options in ({}, {"typ": 2}, {"typ": 3, "robust": "hc3"}):
            pd.testing.assert_frame_equal(*(anova_lm(res, **options) for res in both))
        barred = anova_lm(fit("y ~ x + z | firm:half", rows))
        pd.testing.assert_frame_equal(barred, anova_lm(theirs).loc[barred.index])


def test_table_makers(rows):
    import maketables

    fits = [fit(f"y ~ {terms} | worker + firm", rows) for terms in ("x", "x + z")]
    for text in (str(summary_col(fits, "%.3f")), maketables.ETable(fits).make(type="tex")):
        assert f"{fits[1].params['z']:.3f}" in text and f"{fits[1].bse['z']:.3f}" in text


def test_arguments_of_fit_and_summary(both):
    res = both[0]
    assert_allclose(res.model.fit(method="qr", cov_type="hc1", cov_kwds={}).bse, both[1].HC1_se)
    for ask in (
        lambda: res.model.fit("cluster", cov_kwds={"groups": [1]}),
        lambda: res.get_robustcov_results("cluster", groups=[1]),
        lambda: res.model.fit("HAC", cov_kwds={"maxlags": 1}),
    ):
        with pytest.raises(KSSError, match="leave_out="):
            ask()
    assert "mean y" in str(res.summary()) and "mean y" not in str(res.summary(slim=True))
    assert f"{res.params['x']:.7f}" in str(res.summary2(float_format="%.7f"))


def test_edits_of_summary2_show(both):
    summary = both[0].summary2()
    assert str(summary) == str(both[0].summary())
    summary.tables[1].loc["x", "coef"] = 12.5
    summary.add_title("Mine")
    summary.add_df(pd.DataFrame({"more": [0.25]}))
    del summary.tables[2]
    for text in (summary.as_text(), summary.as_latex(), summary.as_html()):
        assert (
            all(part in text for part in ("Mine", "12.5000", "0.2500")) and "var(firm)" not in text
        )


def test_optional_and_private_parts_of_libraries(monkeypatch, rows):
    code = "import sys, kssreg; sys.exit('approx_chol' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
    monkeypatch.setitem(sys.modules, "approx_chol", None)
    with pytest.raises(KSSError, match="Install approx-chol"):
        conjugate_gradients._approximate_factor(None)
    monkeypatch.setitem(sys.modules, "formulaic.utils.stateful_transforms", None)
    with pytest.raises(KSSError, match="Install formulaic"):
        fit("y ~ I(x**2)", rows)
    assert jit._is_known("_nrt")
    monkeypatch.setitem(sys.modules, "numba.core.cpu", None)
    assert not jit._is_known("_nrt")
