import io
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from numpy.testing import assert_allclose
from scipy import sparse

from kssreg import KSSError, KSSModel, KSSResults, KSSWarning

from ..designs import AKM, dense_design, fit, kept
from ..reference import stayers_apart

pytestmark = pytest.mark.filterwarnings("ignore:The KSS variance")
FIXTURES = Path(__file__).parents[1] / "data"


def reopened(res, **options):
    file = io.BytesIO()
    res.save(file, **options)
    return KSSResults.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"leave_out": "match", "weights": "size", "controls": "partial", "cov_type": "HC3"},
        {"leave_out": "worker", "center": False},
        {"method": "jla", "seed": 4},
    ],
)
@pytest.mark.filterwarnings("ignore:Standard errors of")
def test_a_loaded_result_does_all_that_the_original_does(data, options, tmp_path):
    data = data.assign(firm="é" + data.firm.astype(str), band=pd.cut(data["size"], 3))
    data = data.assign(when=pd.to_datetime(data.year.astype(str), format="%Y", utc=True)).set_index(
        ["worker", "year"]
    )
    data.iloc[5, data.columns.get_loc("y")] = np.nan
    res = fit(AKM + " + bs(x, df=4) + C(when, Sum)", data, **options)
    res.save(tmp_path / "fit")
    loaded = KSSResults.load(tmp_path / "fit")
    assert str(loaded.summary()) == str(res.summary())
    pd.testing.assert_frame_equal(loaded.model.sample, res.model.sample)
    assert loaded.model.dropped.to_dict() == res.model.dropped.to_dict()
    assert loaded.resid.index.equals(res.resid.index) and loaded.params.index.equals(
        res.params.index
    )
    for read in (
        lambda r: r.bse,
        lambda r: r.sigma2,
        lambda r: r.predict(data[6:20]),
        lambda r: r.variance_components(by="band"),
        lambda r: r.component("var(firm)").conf_int(),
        lambda r: r.wald_test(terms="firm").statistic,
        lambda r: r.project("firm", "np.log(size) + older").bse,
    ):
        assert_allclose(read(loaded), read(res), 1e-9, 1e-12)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
def test_arrays_save_and_pickle(form):
    x, y = dense_design(0, 40, 4)
    res = KSSModel(y, form(x), leave_out=np.arange(40) // 2).fit()
    for loaded in (reopened(res), pickle.loads(pickle.dumps(res)), reopened(res, remove_data=True)):
        assert_allclose(loaded.bse, res.bse)
        assert_allclose(loaded.predict(x), res.fittedvalues)


def test_remove_data(data, res):
    text, fitted, model, bse = str(res.summary()), res.fittedvalues, res.model, res.bse
    slim = reopened(res, remove_data=True)
    assert len(res.resid) == len(data)
    res.remove_data()
    for stripped in (res, slim, reopened(res)):
        assert str(stripped.summary()) == text and stripped.model.endog is None
        assert_allclose(stripped.predict(data), fitted)
        assert_allclose(stripped.bse, bse)
        assert stripped.variance_components(shares=True).loc["var(fitted)", "PI"] == pytest.approx(
            res.rsquared
        )
        with pytest.raises(KSSError, match="remove_data"):
            _ = stripped.resid
    assert model.fit().nobs == len(data)


def test_a_failed_save_leaves_the_old_file_whole(res, tmp_path, monkeypatch):
    res.save(tmp_path / "fit.npz")
    before = (tmp_path / "fit.npz").read_bytes()

    def full_disk(file, **arrays):
        file.write(b"half")
        raise OSError("no space left")

    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="no space"):
        res.save(tmp_path / "fit.npz")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [before]


def test_newer_damaged_and_foreign_files_are_refused_by_name(res, tmp_path):
    manifest = json.dumps({"package": "kssreg", "format_version": 99}).encode()
    np.savez(tmp_path / "new.npz", manifest=np.frombuffer(manifest, np.uint8))
    with pytest.raises(KSSError, match="new.npz has format version 99, from a newer kssreg"):
        KSSResults.load(tmp_path / "new.npz")
    res.save(tmp_path / "whole.npz")
    for content in (b"", pickle.dumps([1]), (tmp_path / "whole.npz").read_bytes()[:999]):
        (tmp_path / "bad.npz").write_bytes(content)
        with pytest.raises(KSSError, match="bad.npz is damaged"):
            KSSResults.load(tmp_path / "bad.npz")


def test_a_column_with_no_plain_form_is_left_out_with_a_warning(data):
    res = fit(AKM, data.assign(tags=[[1]] * len(data)))
    with pytest.warns(KSSWarning, match="'tags' is left out"):
        assert reopened(res).nobs == res.nobs


def test_format_version_1_still_opens():
    """The fixture is this fit, saved when the format was defined. Never regenerate it.

    Version 1 left a stayer's rows out one at a time for every purpose.
    """
    loaded = KSSResults.load(FIXTURES / "format_1.npz")
    data = pd.read_csv(FIXTURES / "format_1.csv")
    rows = kept(fit(AKM + " + center(x)", data, weights="w"), data)
    res = fit(AKM + " + center(x)", rows, weights="w", leave_out=stayers_apart(rows))
    assert_allclose(loaded.variance_components(), res.variance_components(), 1e-9, 1e-12)
    assert_allclose(
        loaded.component("var(firm)").conf_int(), res.component("var(firm)").conf_int(), 1e-7
    )
    assert_allclose(loaded.predict(data[1:]), res.predict(data[1:]))
    assert loaded.model.dropped.to_dict() == {0: "missing value", 76: "seen once"}
    assert "var(firm)" in str(loaded.summary())


@pytest.mark.parametrize("name", ["dummies", "worker", "projected", "stripped", "pickle"])
def test_other_results_of_format_version_1_open_whole(name):
    """The figures are those that the saved results gave when they were written."""
    expected = json.loads((FIXTURES / "format_1.json").read_text())
    expected = expected.get(name, expected["dummies"])
    if name == "pickle":
        loaded = pickle.loads((FIXTURES / "format_1.pickle").read_bytes())
    else:
        loaded = KSSResults.load(FIXTURES / f"format_1_{name}.npz")
    for res in (loaded, reopened(loaded)):
        assert str(res.summary()) == expected["summary"]
        assert_allclose(res.bse[-3:], expected["bse"], 1e-8)
        new = pd.read_csv(FIXTURES / "format_1.csv")[1:6]
        assert_allclose(res.predict(new), expected["predicted"], 1e-10)
        if name != "stripped":
            firm = res.component("var(firm)")
            assert_allclose(firm.kss, expected["firm"][0], 1e-7)
            assert_allclose(firm.se(), expected["firm"][1], 0.02)  # not saved, but smoothed anew


def test_a_loaded_projection_keeps_its_components_under_other_draws(data, monkeypatch):
    res = fit(AKM, data, method="jla", draws=16)
    loaded, saved = reopened(res), res.component("var(firm)").kss
    monkeypatch.setattr("kssreg._leaveout.jla.sketch._LEVERAGE_STREAM", 7)
    assert not np.allclose(loaded.leverage, res.leverage)
    assert loaded.component("var(firm)").kss == saved
    assert loaded.variance_components(se=True).loc["var(firm)", "KSS"] == saved


def test_constants_of_the_formula_are_saved(data):
    k, knots = 2, [-0.5, 0.5]  # the formula uses them
    res = fit("y ~ I(size * k) + bs(x, knots=knots) | worker", data)
    files = [io.BytesIO(), io.BytesIO()]
    res.save(files[0])
    res.save(files[1], remove_data=True)
    k, knots[0] = 100, -1.0  # noqa: F841
    for found in (res, *map(KSSResults.load, [io.BytesIO(file.getvalue()) for file in files])):
        assert_allclose(found.predict(data), res.fittedvalues)


def test_a_stripped_file_holds_no_rows_from_the_callers_scope(data):
    outside, file = data.x.to_numpy(), io.BytesIO()
    fit("y ~ outside | firm", data).save(file, remove_data=True)
    assert outside[5].tobytes() not in file.getvalue()


@pytest.mark.parametrize("kind", ["sparse", "dateutil", "dateutil offset", "dateutil objects"])
def test_unusual_columns_come_back(data, kind):
    dates = pd.to_datetime(data.year.astype(str), format="%Y")
    column = {
        "sparse": data.year.astype(pd.SparseDtype(int, 2000)),
        "dateutil": dates.dt.tz_localize(tz.gettz("Europe/Rome")),
        "dateutil offset": dates.dt.tz_localize(tz.tzoffset(None, 3600)),
        "dateutil objects": dates.dt.tz_localize(tz.gettz("Europe/Rome")).astype(object),
    }[kind]
    res = fit(AKM, data.assign(odd=column))
    found = reopened(res).variance_components(by="odd")
    assert_allclose(found, res.variance_components(by="year"))
    assert list(found.index.unique(0)) == list(column.unique())


def test_a_struct_is_left_out_and_the_rest_loads(data):
    polars = pytest.importorskip("polars")
    frame = polars.DataFrame(data.to_dict("list")).with_columns(pair=polars.struct("x", "year"))
    res = fit(AKM, frame)
    with pytest.warns(KSSWarning, match="'pair' is left out"):
        loaded = reopened(res)
    assert_allclose(loaded.variance_components(by="year"), res.variance_components(by="year"))
