"""Frequency weights give every result of the repeated rows, and show each row once."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import kssreg
from kssreg import KSSError, KSSModel, KSSResults

from ..designs import fit, small_panel

pytestmark = pytest.mark.filterwarnings("ignore::kssreg.KSSWarning")
MODEL = "y ~ x + bs(z, df=4) + np.where(z > 0, x, 0) | worker + firm"


@pytest.fixture(scope="module")
def rows():
    """The counts are a bootstrap's, so the repeated rows are just as many as the rows."""
    data = small_panel(4, workers=40, rows=(3, 7))
    counts = np.random.default_rng(0).multinomial(len(data), np.full(len(data), 1 / len(data)))
    return data.assign(count=counts, y=data.y.mask(data.index == data.index[counts > 1][0]))


@pytest.fixture(scope="module")
def repeated(rows):
    return rows.loc[rows.index.repeat(rows["count"])]


@pytest.mark.parametrize("prune", ["leave_one_out", None])
def test_results_are_those_of_the_repeated_rows(rows, repeated, prune):
    if prune is None:  # all rows stay, so no selection of them differs from the data in its length
        rows = rows.loc[fit(MODEL, repeated).resid.index.unique()].assign(count=1)
        rows.iloc[:8, rows.columns.get_loc("count")] = [0, 2] * 4
        repeated, prune = rows.loc[rows.index.repeat(rows["count"])], "leverage"
    options = {"prune": prune, "leave_out": "match" if prune == "leave_one_out" else "observation"}
    res = fit(MODEL, rows, freq_weights="count", weights=rows.w.to_numpy(), **options)
    expected = fit(MODEL, repeated, weights="w", **options)
    file = io.BytesIO()
    res.save(file)
    for each in (res, KSSResults.load(io.BytesIO(file.getvalue()))):
        assert str(each.summary(se=True)) == str(expected.summary(se=True))
        assert_allclose(each.effects("firm"), expected.effects("firm"))
        assert_allclose(*(r.project("firm", "np.where(z > 0, w, 1)").bse for r in (each, expected)))
        assert_allclose(
            each.variance_components(by=rows.half), expected.variance_components(by="half")
        )
        for name in ("resid", "fittedvalues", "leverage", "sigma2"):
            series = getattr(expected, name)
            pd.testing.assert_series_equal(getattr(each, name), series[~series.index.duplicated()])
        assert sorted([*each.resid.index, *each.model.dropped.index]) == sorted(rows.index)
    by_position = res.variance_components(by=rows.half.to_numpy())
    assert_allclose(by_position, expected.variance_components(by="half"))


def test_each_row_is_shown_and_exported_once(rows, tmp_path):
    counts = rows["count"].astype(float).mask(rows.index == rows.index[-1])
    res = fit(MODEL, rows.assign(count=counts), freq_weights="count", subset=rows.year < 5)
    dropped = pickle.loads(pickle.dumps(res.model)).dropped
    zero = rows.index[(counts == 0) & (rows.year < 5)]
    assert list(dropped.index[dropped == "zero frequency weight"]) == list(zero)
    assert dropped.index.is_unique and "1 missing frequency weight" in " ".join(res.notes)
    assert res.nobs == counts[res.resid.index].sum()
    assert_allclose(res.get_prediction().predicted_mean, res.fittedvalues)
    assert len(res.outlier_test()) == len(res.get_influence().summary_frame()) == res.nobs
    res.to_parquet(tmp_path / "rows.parquet", ["count"])
    exported = pd.read_parquet(tmp_path / "rows.parquet")
    assert_allclose(exported[["count", "resid"]].T, [counts[res.resid.index], res.resid])
    pytest.importorskip("matplotlib").use("Agg")
    assert kssreg.plots.leverages(res).axes


def test_arrays_agree_with_statsmodels_glm(rows):
    data = rows.dropna()
    exog, counts = sm.add_constant(data[["x", "z"]]), data["count"].to_numpy()
    res = KSSModel(data.y, exog, freq_weights=counts).fit("nonrobust")
    glm = sm.GLM(data.y, exog, freq_weights=counts).fit()
    assert_allclose([res.params, res.bse], [glm.params, glm.bse])
    assert res.df_resid == glm.df_resid
    assert_allclose(res.resid, glm.resid_response[counts > 0])


def test_comparisons(rows, repeated):
    formula = "y + z ~ x | worker + firm"
    outcomes = kssreg.compare_outcomes(formula, rows, freq_weights="count")
    assert_allclose(outcomes.table(), kssreg.compare_outcomes(formula, repeated).table())
    assert outcomes.results["z"].resid.index.is_unique
    options = {"formula": "y ~ x | worker + firm", "by": "half", "weights": "w"}
    groups = kssreg.compare_effects(data=rows, freq_weights="count", **options)
    assert_allclose(
        groups.test.statistic, kssreg.compare_effects(data=repeated, **options).test.statistic
    )


@pytest.mark.parametrize(
    ("count", "message"),
    [
        (1.5, "not counts in rows .* use weights="),
        (-1, "not counts"),
        (np.inf, "not counts"),
        (np.nan, "missing in rows"),
        ("2", "not numeric"),
        (0, "zero or missing in every row"),
        (10**10, "rows that freq_weights= stands for needs .* GB"),
    ],
)
def test_bad_counts(rows, count, message):
    with pytest.raises(KSSError, match=message):
        fit(MODEL, rows.assign(count=count), freq_weights="count", missing="raise")
