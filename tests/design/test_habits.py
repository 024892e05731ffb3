"""Formulas and columns as people write them in Stata, R and fixest, or by mistake."""

import decimal
import io
import warnings

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from kssreg import KSSError, KSSModel, KSSResults, KSSWarning

from ..designs import AKM, dense_design, fit
from .formulas import fuzz

FACTORS = [
    *(
        "x",
        "z",
        "g",
        "flag",
        "C(h)",
        "np.log(x+9)",
        "I( x*1e1 )",
        "I((z**2))",
        "center(x)",
        "x > 0",
    ),
    *("C(h, Sum)", "C(g,Poly)", "C(h, Helmert)", "C(g, Diff)", "C(g, Treatment(1))", 'Q("z")'),
    *("C(h, Sum(omit=0))", "bs(z, df=3)", "I(h & 1)", "pd.cut(z, [-9, 0, 9])", "x // 1", "wide"),
]
sides = st.recursive(
    st.sampled_from(FACTORS),
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from("+++*:/-"), inner),
        st.builds("({} + {}){}".format, inner, inner, st.sampled_from(["", "**2", "**3"])),
    ),
    max_leaves=5,
)


def sample(n=600):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((n, 3)), columns=["y", "x", "z"])
    return data.assign(
        g=rng.choice(list("abc"), n), h=rng.integers(3, size=n), flag=rng.random(n) < 0.5
    )


def quietly(formula, data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", KSSWarning)
        return fit(formula, data, **options)


@settings(max_examples=80)
@given(side=sides, end=st.sampled_from(["", " - 1", " + 0", " + 1"]))
def test_labels_and_their_order_are_those_of_statsmodels(side, end):
    formula, data = f"y ~ {side}{end}", sample()
    scope = {"np": np, "pd": pd, "wide": np.random.default_rng(1).random((len(data), 2))}
    theirs = (
        smf.ols(formula, data, eval_env=patsy.EvalEnvironment([scope]))
        if patsy.ModelDesc.from_formula(formula).rhs_termlist
        else None
    )
    assume(theirs and 0 < np.linalg.matrix_rank(theirs.exog) == theirs.exog.shape[1] < 100)
    assume(theirs.fit().get_influence().hat_matrix_diag.max() < 0.999)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", KSSWarning)
        ours = KSSModel.from_formula(formula, data, eval_env=scope).fit()
    assert list(ours.params.index) == theirs.exog_names
    assert_allclose(ours.params, theirs.fit().params, 1e-6, 1e-8)


def test_any_text_gives_a_result_or_our_error():
    counts, faults = fuzz(range(400))
    assert faults == [] and min(counts.values()) > 40


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + x^2", r"I\(x\*\*2\)"),
        ("y ~ x + x**2", r"I\(x\*\*2\)"),
        ("y ~ x*x", r"I\(x\*\*2\)"),
        ("y ~ x / size", r"I\(x / size\)"),
        ("y ~ x - size", "removes a term"),
        ("y - x ~ size", r"I\(y - x\)"),
        ("y ~ C(firm^year)", "XOR"),
        ("y ~ I(year^2)", "XOR"),
        ("y ~ lag(x)", "time=year"),
        ("y ~ x.shift()", "time=year"),
        ("y ~ 1 | worker + C(firm):year", r"write C\(firm\):year left"),
        ("y ~ 1 | firm + alpha", "For slopes"),
        ("y ~ day + C(worker) + C(firm)", "effects="),
        ("y ~ day | worker + firm", "effects="),
    ],
)
def test_what_may_not_be_meant_warns_and_is_noted(data, formula, message):
    data["day"] = pd.Timestamp("2000") + pd.to_timedelta(np.arange(len(data)) % 40, "D")
    with pytest.warns(KSSWarning) as caught:
        res = fit(formula, data)
    found = pd.Series([str(own.message) for own in caught])
    assert found[found.str.contains(message)].isin(res.notes).any()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ i.year", r"Write C\(year\)"),
        ("y ~ ib2001.year", r"Treatment\(2001\)"),
        ("y ~ c.x#c.x", r"C\(a\):C\(b\)"),
        ("y ~ L.x", r"lag\(x, time=year\)"),
        ("y ~ F2.x", r"lag\(x, -2, time=year\)"),
        ("y ~ l(x, 2)", r"lag\(x, 2, time=year\)"),
        ("y ~ l(x, 1)", r"lag\(x, time=year\)"),
        ("y ~ as.factor(year)", r"Write C\(year\)"),
        ("y ~ i(year, older, ref=2001)", r"C\(year, Treatment\(2001\)\):older"),
        ("y ~ I(x^2)", r"\*\* for a power"),
        ("y ~ firm^year", r"C\(firm\):C\(year\)"),
        ("y ~ firm[x]", r"C\(firm\) \+ C\(firm\):x"),
        ("y ~ x + (1 | firm)", "right of one bar"),
        ("y / x ~ size", r"I\(y / x\)"),
        ("y * 100 ~ size", r"I\(y \* 100\)"),
        ("y + x ~ size", "compare_outcomes"),
        ("y ~ C(firm, year)", "second argument"),
        ("y ~ C(firm, Treatment('none'))", "base level"),
        ("y ~ x size", "Put . between"),
        ("y ~ 0", "no regressors"),
        ("y ~ lag(x, time=older) | worker", "several rows"),
    ],
)
def test_mistakes_are_refused_at_once_with_our_spelling(data, formula, message):
    with pytest.raises(KSSError, match=message):
        KSSModel.from_formula(formula, data)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("y ~ x | worker + firm^year", "y ~ x | worker + firm:year"),
        ("y ~ 1 | worker + firm[x]", "y ~ C(firm):x | worker + firm"),
        ("y ~ 1 | worker + firm[x, I(x**2)]", "y ~ C(firm):x + C(firm):I(x**2) | worker + firm"),
        ("y ~ 1 | worker + firm[[x]]", "y ~ C(firm):x | worker"),
        ("y ~ . - year | worker + firm", "y ~ x | worker + firm"),
        ("y ~ (x + year)^2", "y ~ x * year"),
    ],
)
def test_other_spellings(data, theirs, ours):
    a, b = (
        quietly(formula, data[["y", "x", "worker", "firm", "year"]]) for formula in (theirs, ours)
    )
    pd.testing.assert_frame_equal(a.variance_components(), b.variance_components())
    pd.testing.assert_series_equal(a.params, b.params)


@pytest.mark.parametrize(
    "name", ["class", "C", "I", "Q", "np", "in", "lambda", "log.wage", "größe", "center"]
)
def test_any_column_name(data, name):
    formula = "y ~ {0} + I({0}**2) + np.exp(`{0}`) + center({0}):older | worker + C(firm)"
    expected, renamed = fit(formula.format("x"), data), data.rename(columns={"x": name})
    found = fit(formula.format(name), renamed)
    assert_allclose(found.params, expected.params)
    assert_allclose(found.predict(renamed[:9]), expected.fittedvalues[:9])
    for text in (f"y ~ C({name})", f"y ~ 1 | {name}"):
        assert (
            fit(text, data.rename(columns={"firm": name})).variance_components().index[0]
            == f"var({name})"
        )


def test_a_lag_stays_within_the_worker_and_heeds_gaps(data):
    data = data.assign(year=2 * data.year).sample(frac=0.9, random_state=0)
    earlier = data[["worker", "year", "x"]].assign(year=data.year + 2)
    data["before"] = data.merge(earlier, "left", ["worker", "year"]).x_y.to_numpy()
    expected = quietly("y ~ before | worker + firm", data)
    for lag in ("lag(x, time=year)", "lag(x, 1, 'year', by=worker)"):
        res = quietly(f"y ~ {lag} | worker + firm", data)
        assert_allclose(res.params, expected.params)
        assert_allclose(res.predict(data)[res.resid.index], res.fittedvalues)
    assert quietly("I(y - lag(y, time=year)) ~ x | worker", data).nobs > 300


@pytest.mark.parametrize(
    "term",
    ["C(g, Treatment('b'))", "bs(x, df=4)", "te(cr(x, df=3), cc(z, df=3), constraints='center')"],
)
def test_patsy_in_the_callers_scope(term):
    data, file = sample(), io.BytesIO()
    scope = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
    ours = KSSModel.from_formula(f"y ~ {term}", data, eval_env=scope).fit()
    theirs = smf.ols(f"y ~ {term}", data).fit()
    pd.testing.assert_series_equal(ours.params, theirs.params)
    assert_allclose(ours.predict(data[:9]), theirs.fittedvalues[:9])
    ours.save(file)
    assert_allclose(
        KSSResults.load(io.BytesIO(file.getvalue())).predict(data[:9]), theirs.fittedvalues[:9]
    )


@pytest.mark.parametrize("kind", ["enum", "table", "arrow column"])
def test_a_declared_order_survives(kind):
    data, order = sample(), ["c", "a", "b"]
    data["g"] = pd.Categorical(data.g, order, ordered=True)
    table = pa.Table.from_pandas(data)
    given = {
        "enum": lambda: pl.DataFrame(
            {"y": data.y.to_numpy(), "g": pl.Series(list(data.g), dtype=pl.Enum(order))}
        ),
        "table": lambda: table,
        "arrow column": lambda: table.to_pandas(types_mapper=pd.ArrowDtype),
    }[kind]()
    assert_allclose(
        fit("y ~ C(g, Poly)", given).params, smf.ols("y ~ C(g, Poly)", data).fit().params
    )


@pytest.mark.parametrize("code", [".", ".a", "NA", -99])
def test_a_missing_code_as_an_id_warns(code):
    data = sample().assign(firm=np.arange(600) % 30)
    data["firm"] = data.firm.astype(type(code)).where(data.firm > 0, code)
    with pytest.warns(KSSWarning, match="code for missing"):
        fit("y ~ x | firm", data)


def test_missing_values_of_stata_and_spss(data):
    data, file = data[["y", "x", "worker", "firm"]].astype(float), io.BytesIO()
    data.loc[[3, 30], "x"], data.loc[8, "firm"], data.loc[11, "y"] = np.nan, np.nan, np.nan
    data.to_stata(file)
    expected = fit(AKM + " + x", data).variance_components()
    read = pd.read_stata(io.BytesIO(file.getvalue()), convert_missing=True)
    for other in (read, data.fillna(2.0**1023), data.fillna(np.finfo(float).min)):
        assert_allclose(fit(AKM + " + x", other).variance_components(), expected)


def test_sparse_and_decimal_columns(data):
    data = data.assign(x=data.x.round(3), w=1.0 + data.older)[
        ["y", "x", "w", "older", "worker", "firm"]
    ]
    formula = "y ~ x + I(x**2) + older | firm"
    decimals = [decimal.Decimal(f"{value:.3f}") for value in data.x]
    table = pa.Table.from_pandas(data.assign(x=decimals))
    thin = data.astype({name: pd.SparseDtype(kind) for name, kind in data.dtypes.items()})
    for other in (thin, table, table.to_pandas(types_mapper=pd.ArrowDtype), pl.from_arrow(table)):
        assert_allclose(
            fit(formula, other, weights="w").params, fit(formula, data, weights="w").params
        )
    dummies = pd.get_dummies(data.firm, sparse=True)
    assert_allclose(KSSModel(data.y, dummies).fit().params, data.groupby("firm").y.mean())


def test_wide_indices():
    x, y = dense_design(0, 90, 10)
    wide = sparse.csr_array(x)
    wide.indices, wide.indptr = wide.indices.astype(np.int64), wide.indptr.astype(np.int64)
    assert_allclose(KSSModel(y, wide).fit().bse, KSSModel(y, x).fit().bse)
    assert wide.indices.dtype == np.int64


@pytest.mark.parametrize("cov_type", ["KSS", "nonrobust", "HC1"])
@pytest.mark.parametrize("is_constant", [True, False])
@pytest.mark.parametrize("from_file", [False, True])
def test_a_degenerate_fit_reports_no_test(data, is_constant, cov_type, from_file, tmp_path):
    data = data.assign(y=0.1 if is_constant else data["mean"])
    data.to_parquet(path := tmp_path / "rows.parquet")
    with pytest.warns(KSSWarning, match="is constant" if is_constant else "fits y exactly"):
        res = fit("y ~ x | worker + firm", path if from_file else data, cov_type=cov_type)
    assert np.isnan([res.pvalues["x"], res.t_test("x").pvalue, res.wald_test("x").pvalue]).all()
    assert from_file or np.isnan([res.f_pvalue, res.wald_test(terms="firm").pvalue]).all()
    assert_allclose(res.rsquared, np.nan if is_constant else 1)
    assert "no error variance" in " ".join(str(res.summary()).split())


@pytest.mark.parametrize(
    "text", ["(x - 1)**3", "-x**4", "2 / (x + 9)**3", "(x**3)**4", "x**3**2", "2**3 * x**-3"]
)
def test_powers_that_are_taken_as_products_keep_their_meaning(text):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.uniform(1, 2, 50) * rng.choice([-1, 1], 50)})
    rows["y"], rows["power"] = rng.standard_normal(50), eval(text, {"x": rows.x})
    ours, given = (KSSModel.from_formula(f"y ~ {t}", rows).fit() for t in (f"I({text})", "power"))
    np.testing.assert_allclose(ours.params, given.params, rtol=1e-10)
