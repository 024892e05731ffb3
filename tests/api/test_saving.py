import io
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from kssreg import KSSError, KSSModel, KSSResults, KSSWarning

from ..designs import AKM, dense_design, fit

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
    """The fixture is this fit, saved when the format was defined. Never regenerate it."""
    loaded = KSSResults.load(FIXTURES / "format_1.npz")
    data = pd.read_csv(FIXTURES / "format_1.csv")
    res = fit(AKM + " + center(x)", data, weights="w", leave_out="match")
    assert_allclose(loaded.variance_components(), res.variance_components(), 1e-9, 1e-12)
    assert_allclose(
        loaded.component("var(firm)").conf_int(), res.component("var(firm)").conf_int(), 1e-7
    )
    assert_allclose(loaded.predict(data[1:]), res.predict(data[1:]))
    assert loaded.model.dropped.to_dict() == {0: "missing value", 76: "seen once"}
    assert "var(firm)" in str(loaded.summary())
