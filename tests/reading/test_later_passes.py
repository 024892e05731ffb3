"""A column that is read after the fit is on the fit's rows, or is refused."""

import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import kssreg
from kssreg import KSSError
from kssreg._data.frame import Frame
from kssreg._formula.inputs import frame_for

from .ways import FORMULA, assert_same, by_python, by_year

CHANGES = {
    "a control": lambda d: d.assign(x=d.x.mask(d.index == 9, d.x[9] + 1e-12)),
    "an id": lambda d: d.assign(firm=d.firm.mask(d.index == 9, "other")),
    "two values swapped": lambda d: d.assign(x=d.x.iloc[[1, 0, *range(2, len(d))]].to_numpy()),
    "a value gone": lambda d: d.assign(y=d.y.mask(d.index == 9)),
    "a row gone": lambda d: d[:-1],
    "a column gone": lambda d: d.drop(columns="x"),
}


def saved(frame):
    """A frame as a loaded result has it."""
    rows = pd.DataFrame({name: frame.indexed(name) for name in frame.in_memory})
    return Frame.of(rows).reconnected(frame.source_state())


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_any_change_in_a_column_in_use(d, tmp_path, change):
    data = d.assign(firm="F" + d.firm.astype(str))
    data.to_parquet(path := tmp_path / "panel.parquet")
    frames = [frame_for(kssreg.read(path, stream=stream), FORMULA) for stream in (False, True)]
    frames += [saved(frames[0]), pickle.loads(pickle.dumps(frames[1]))]
    change(data).to_parquet(path)
    for frame in frames:
        assert frame.column("x").equals(data.x)
        with pytest.raises(KSSError, match="The data has changed since the fit"):
            frame.column("year")


def test_other_columns_may_change_and_files_may_be_cut_anew(d, tmp_path):
    folder = by_year(d, tmp_path)
    frame = frame_for(folder, FORMULA, subset="x > 0")
    frames = [frame, saved(frame)]
    for file in list(folder.iterdir()):
        file.unlink()
    d.assign(year=d.year + 1).to_parquet(folder / "all.parquet", row_group_size=50)
    for frame in frames:
        assert np.array_equal(frame.column("year"), d.year[d.x > 0] + 1)


def test_a_row_that_is_empty_in_the_columns_in_use_is_a_row(d, tmp_path):
    data = d.astype(float)
    data.loc[5, ["worker", "firm", "x", "y"]] = np.nan
    text = data.to_csv(index=False, lineterminator="\n")
    (path := tmp_path / "panel.csv").write_text(text + ",,,,\n-,,-,,\n" + text.partition("\n")[0])
    assert np.array_equal(frame_for(path, FORMULA).column("year"), d.year)


def test_a_query_whose_rows_come_in_another_order_each_time(d):
    duckdb = pytest.importorskip("duckdb")
    data = pd.concat([d, d[:40]], ignore_index=True)  # rows that the columns in use cannot tell
    rows = duckdb.from_arrow(pa.table(data.assign(a=data.index, b=-data.index)))
    frame = frame_for(rows.order("random()"), FORMULA)
    a = frame.column("a")
    assert sorted(a) == list(data.index) != list(a)
    assert np.array_equal(frame.column("y"), data.y[a]) and frame.column("b").equals(-a)
    with pytest.raises(KSSError, match="other values each time"):
        frame_for(rows.project("* replace (random() as x)"), FORMULA).column("year")
    for kept in (saved(frame), pickle.loads(pickle.dumps(frame))):
        with pytest.raises(KSSError, match="only from a path"):
            kept.column("year")


@pytest.mark.parametrize("library", ["polars", "duckdb", "dask.dataframe"])
def test_queries_give_the_frames_rows_and_orders(d, library):
    module = pytest.importorskip(library)
    order = ["low", "mid", "high"]
    data = d.assign(edu=pd.Categorical.from_codes(d.worker % 3, order, ordered=True))
    query = {
        "polars": lambda: module.from_pandas(data).cast({"edu": module.Enum(order)}).lazy(),
        "duckdb": lambda: module.from_df(data),
        "dask.dataframe": lambda: module.from_pandas(data, npartitions=3),
    }[library]()
    assert_same(by_python(query, subset="edu >= 'mid'"), by_python(data, subset=data.edu >= "mid"))
    assert frame_for(query, FORMULA).column("edu").equals(data.edu)


def test_streamed_columns_leave_no_file(d, tmp_path):
    d.to_parquet(path := tmp_path / "panel.parquet")
    frame = frame_for(kssreg.read(path, stream=True), FORMULA, spill=tmp_path / "spill")
    assert frame.spill is not None and frame_for(path, FORMULA).spill is None
    assert frame.take(np.array([7, 3])).column("year").equals(d.year[[7, 3]].reset_index(drop=True))
    assert not list((tmp_path / "spill").iterdir())
