"""Data as people have it: each form gives the right value or the right message."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from kssreg import KSSError, KSSWarning, leave_out_set

from ..designs import AKM, fit

FORMULA = AKM + " + x + I(year**2)"


def polars(data):
    return pytest.importorskip("polars").DataFrame({name: data[name].tolist() for name in data})


def arrow(data):
    return pytest.importorskip("pyarrow").Table.from_pandas(data)


def arrow_backed(data):
    return arrow(data).to_pandas(types_mapper=pd.ArrowDtype)


def stata(data):
    file = io.BytesIO()
    labels = {"firm": {j: f"firm {j}" for j in range(40)}}
    data.astype({"year": "int16"}).to_stata(file, value_labels=labels, write_index=False)
    return pd.read_stata(io.BytesIO(file.getvalue()))


def with_empty_rows(data):
    return data.reindex(range(-3, len(data) + 3))


def huge_ids(data):
    data = with_empty_rows(data.astype({"worker": "Int64"}))
    return data.assign(worker=data.worker + 2**60)


def named(data):
    return data.assign(firm="Société " + data.firm.astype(str))


FORMS = {
    "nullable": lambda d: with_empty_rows(d).convert_dtypes(),
    "arrow-backed": lambda d: arrow_backed(named(d)),
    "arrow-backed dictionary": lambda d: arrow_backed(named(d).astype({"firm": "category"})),
    "polars": lambda d: polars(named(d)),
    "polars categorical": lambda d: polars(named(d)).cast(
        {"firm": pytest.importorskip("polars").Categorical}
    ),
    "pyarrow": lambda d: arrow(named(d).astype({"firm": "category"})),
    "stata": stata,
    "dict": lambda d: d.to_dict("list"),
    "accents": named,
    "huge ids": huge_ids,
    "huge ids, pyarrow": lambda d: arrow(huge_ids(d)),
    "huge ids, arrow-backed": lambda d: arrow_backed(huge_ids(d)),
    "unsigned ids": lambda d: d.assign(worker=d.worker.astype("uint64") + np.uint64(2**63)),
    "dates": lambda d: d.assign(firm=pd.to_datetime(d.firm, unit="D")),
    "date objects": lambda d: d.assign(firm=pd.to_datetime(d.firm, unit="D").dt.date),
    "unused levels": lambda d: d.assign(firm=pd.Categorical(d.firm, range(50, -5, -1))),
    "index levels": lambda d: d.set_index(["worker", "year"]),
    "duplicated index": lambda d: d.sample(frac=1, random_state=0).set_axis([7] * len(d)),
    "empty rows": with_empty_rows,
    "blank ids": lambda d: pd.concat([named(d), d[:30].assign(firm=" ")]),
    "object numbers": lambda d: d.astype(object),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_same_data_gives_the_same_result(data, form):
    expected = fit(FORMULA, data, weights="size")
    with warnings.catch_warnings():
        warnings.simplefilter("error", KSSWarning)
        found = fit(FORMULA, FORMS[form](data), weights="size")
    assert found.nobs == expected.nobs
    assert_allclose(found.variance_components(), expected.variance_components(), 1e-8, 1e-12)
    assert_allclose(np.sort(found.effects("firm").effect), np.sort(expected.effects("firm").effect))
    assert_allclose(
        found.variance_components(by="year"), expected.variance_components(by="year"), 1e-8
    )
    assert leave_out_set(FORMS[form](data), "worker", "firm").sum() == expected.nobs


def test_the_callers_data_and_random_state_are_untouched(data):
    def in_place(column):
        column += 1
        return column

    before, state = data.copy(), np.random.get_state()[1].copy()  # noqa: NPY002
    res = fit(AKM + " + in_place(x)", data, weights="size", method="jla")
    res.summary(se=True)
    pd.testing.assert_frame_equal(data, before)
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002


def test_quoted_names(data, res):
    odd = data.rename(columns={"y": "log wage", "firm": "firm id", "x": "x %"})
    for formula in (
        "`log wage` ~ C(worker) + C(`firm id`) + `x %`",
        "`log wage` ~ `x %` | worker + `firm id`",
    ):
        found = fit(formula, odd)
        assert_allclose(found.component("var(firm id)").kss, res.component("var(firm)").kss)
        assert_allclose(found.t_test("x % = 0").tvalue, res.tvalues["x"])


@pytest.mark.parametrize(
    "spell",
    [
        lambda v: f"{v:.2f}".replace(".", ","),
        lambda v: f"{1e4 * v:,.0f}",
        lambda v: "." if v > 1 else f"{v:.3f}",
        lambda v: "NA" if v > 1 else f"{v:.3f}",
        lambda v: f"{abs(v):.3f}" + "-" * (v < 0),
        lambda v: f"{v:.3f}" if v > 0 else f"minus {-v:.3f}",
    ],
)
def test_numbers_read_as_text_are_an_error(data, spell):
    data = data.assign(pay=data.x.map(spell))
    for formula in (AKM + " + pay", AKM + " + np.log(pay)", "pay ~ C(worker)"):
        with pytest.raises(KSSError, match=r"Column 'pay' is text.*such as '.*\d.*pd.to_numeric"):
            fit(formula, data)


@pytest.mark.parametrize(
    "formula", [AKM + " + pay", AKM + " + np.log(pay)", AKM + " + I(pay * 2)", "pay ~ C(firm)"]
)
def test_text_of_plain_numbers_is_read_as_numbers_with_a_warning(data, formula):
    data = data.assign(pay=(10 * data.x.abs()).astype(int) + 1)
    expected = fit(formula, data, weights="pay")
    with pytest.warns(KSSWarning, match="'pay' is text, and was read as numbers"):
        found = fit(formula, data.assign(pay=data.pay.astype(str)), weights="pay")
    assert_allclose(found.params, expected.params)


@pytest.mark.parametrize("separator", [";", "\t"])
def test_a_file_read_with_the_wrong_separator_says_so(data, separator):
    with pytest.raises(KSSError, match="no column 'y'.*read it with sep="):
        fit(AKM, pd.read_csv(io.StringIO(data.to_csv(sep=separator))))


def test_a_failed_lookup_of_a_columns_name_does_not_blame_the_separator(data):
    with pytest.raises(KSSError, match="uses 'x'") as caught:
        fit(AKM + " + I(dict()['x'])", data)
    assert "sep=" not in str(caught.value)


def test_digits_as_text_are_fine_as_declared_categories(data, res):
    data = data.astype({"firm": str})
    for formula in (AKM + " + x", "y ~ x | worker + firm"):
        assert_allclose(fit(formula, data).variance_components(), res.variance_components())


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        (AKM, {"firm": lambda d: np.where(d.year > 2000, "A", "a ")}, "differ only in case"),
        (AKM, {"firm": lambda d: np.array(["é", "b", "e\u0301"])[d.firm % 3]}, r"u0301' and '.xe9"),
        (AKM, {"firm": lambda d: np.where(d.year > 2000, "a", "a\u200b")}, "or encoding"),
        (AKM, {"worker": lambda d: d.worker * 4.0 + 2.0**53}, "'worker' holds ids as float64"),
        (AKM, {"worker": lambda d: (d.worker * 4 + 2**24).astype("float32")}, "as float32"),
        ("y ~ worker + x", {}, r"'worker' looks like an id.*C\(worker\)"),
        ("y ~ firm_id", {"firm_id": lambda d: d.firm}, "'firm_id' looks like an id"),
    ],
)
def test_suspect_ids_warn_at_the_callers_line(data, formula, change, message):
    with pytest.warns(KSSWarning, match=message) as caught:
        fit(formula, data.assign(**change))
    assert caught[0].filename.endswith("designs.py")


def test_predicting_an_unseen_level(data, res):
    new = data[:3].assign(firm=[data.firm[0], 999, np.nan])
    with pytest.warns(KSSWarning, match="unseen.*firm 999"):
        found = res.predict(new)
    assert_allclose(found, [res.fittedvalues[0], np.nan, np.nan])


def test_huge_dense_requests_are_refused_at_once():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"g": np.arange(60_000) // 2, "x": rng.random(60_000), "y": rng.random(60_000)}
    )
    res = fit("y ~ C(g) + x", data)
    with pytest.raises(KSSError, match=r"30,001 x 30,001\) needs 7.20 GB.*column="):
        res.cov_params()
    with pytest.raises(KSSError, match="needs 14.40 GB"):
        _ = res.model.exog
    with pytest.raises(KSSError, match="GB.*method='leave_out'"):
        res.wald_test(terms="C(g)", method="wald")
    assert len(str(res.summary()).splitlines()) < 45


def test_a_series_of_the_callers_matches_by_label(data, res):
    shuffled = data.sample(frac=1, random_state=0).drop(columns="x")
    outside = data.x  # noqa: F841  # the formulas use it
    assert_allclose(fit(AKM + " + outside", shuffled).params["outside"], res.params["x"])
    with pytest.raises(KSSError, match="by label or by position"):
        fit(AKM + " + I(year * outside)", shuffled)


def test_a_fitted_transform_works_around_missing_values(data):
    data = data.assign(x=data.x.where(data.index != 4))
    expected = fit(AKM + " + center(x)", data.dropna()).params
    assert_allclose(fit(AKM + " + center(x)", data).params, expected)
