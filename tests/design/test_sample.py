import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from kssreg import KSSError, KSSModel, KSSWarning, leave_out_set

from ..designs import AKM, fit, small_panel
from ..reference import leave_out_rows


@pytest.mark.parametrize("level", [1, 2])
@settings(max_examples=35)
@given(seed=st.integers(0, 10**6), firms=st.integers(4, 14), busy=st.booleans())
def test_sets_agree_with_brute_force(level, seed, firms, busy):
    data = small_panel(seed, workers=24, firms=firms, rows=(1, 5), move=0.7)[["worker", "firm"]]
    if busy:  # more firms than the hashing of parts takes
        data = pd.concat(
            [data, pd.DataFrame({"worker": 99, "firm": range(firms)})], ignore_index=True
        )
    try:
        expected = leave_out_rows(data, level)
    except LookupError:
        assume(False)
    mask = leave_out_set(data, "worker", "firm", level)
    assert set(mask.index[mask]) == set(expected)


def test_a_long_cycle_needs_no_recursion():
    firms = np.arange(200_000)
    data = pd.DataFrame({"worker": np.tile(firms, 2), "firm": np.append(firms, np.roll(firms, 1))})
    assert leave_out_set(data, "worker", "firm").all()
    assert not leave_out_set(data, "worker", "firm", level=2).any()


def test_each_dropped_row_has_its_reason(data):
    extra = pd.DataFrame(
        [
            ("gap", 900, 1, np.nan, 1, 0),
            ("free", 901, 1, 1, 0, 0),
            ("far", 902, 77, 1, 1, 0),
            ("far", 902, 77, 2, 1, 0),
            ("bridge", 903, 1, 1, 1, 0),
            ("bridge", 903, 78, 2, 1, 0),
            ("once", 904, 1, 1, 1, 0),
            ("fitted", 0, 1, 1, 1, 1),
        ],
        columns=["label", "worker", "firm", "y", "w", "spike"],
    ).set_index("label")
    model = KSSModel.from_formula(
        AKM + " + spike", pd.concat([data.assign(w=1, spike=0), extra]), weights="w"
    )
    with pytest.warns(KSSWarning, match="spike"):
        assert model.dropped.to_dict() == {
            "gap": "missing value",
            "free": "zero weight",
            "far": "outside the largest connected set",
            "bridge": "outside the leave-one-out connected set",
            "once": "seen once",
            "fitted": "leverage of 1",
        }
    assert (model.sample["rows"] - len(data)).tolist() == [8, 7, 6, 4, 2, 1, 0]
    assert_allclose(model.sample.iloc[-1][["mean y", "var y"]], [data.y.mean(), data.y.var(ddof=0)])
    assert_allclose(model.fit().variance_components(), fit(AKM, data).variance_components())


def test_leave_two_out_prunes_as_the_mask_does():
    data = small_panel(3, workers=110, firms=36, move=0.5)
    mask = leave_out_set(data, "worker", "firm", level=2)
    assert 0 < mask.sum() < leave_out_set(data, "worker", "firm").sum()
    assert fit(AKM, data, prune="leave_two_out").resid.index.equals(data.index[mask])


def test_losing_most_rows_warns(data):
    with pytest.warns(KSSWarning, match="More than half"):
        KSSModel.from_formula("y ~ x", data.assign(x=data.x.where(data.year == 2000)))


def test_subset_takes_masks_and_labels(data):
    expected = fit(AKM, data[data.year < 2002]).variance_components()
    for subset in (data.year < 2002, (data.year < 2002).to_numpy(), data.index[data.year < 2002]):
        found = fit(AKM, data, subset=subset, weights=np.ones(len(data)))
        assert_allclose(found.variance_components(), expected)


@pytest.mark.parametrize(
    ("formula", "change", "options", "message"),
    [
        ("y ~ C(worker) + C(frim)", {}, {}, "'frim'.*Did you mean 'firm'"),
        ("y ~ C(worker) + sise", {}, {}, "'sise'.*Did you mean 'size'"),
        ("y ~ C(worker) + (x", {}, {}, "does not parse"),
        ("C(worker) + x", {}, {}, "one outcome"),
        ("y ~ x | worker | firm", {}, {}, "too many bars"),
        (AKM, {"y": "high"}, {}, "outcome 'y' is not numeric"),
        (AKM + " + np.log(z)", {"z": 0.0}, {}, r"np.log\(z\) is infinite in rows 0, 1"),
        (AKM, {"y": np.inf}, {}, "y is infinite"),
        (AKM, {"y": np.nan}, {}, "y is missing in every row"),
        (
            AKM,
            {"y": lambda d: d.y.where(d.index != 7)},
            {"missing": "raise"},
            "y is missing in rows 7",
        ),
        (AKM, {"firm": lambda d: d.worker // 9}, {}, "no movers"),
        (
            AKM,
            {"firm": lambda d: d.worker // 2 + (d.year == 2000) * (d.worker % 2)},
            {},
            "No rows are left",
        ),
        (AKM, {"w": -1.0}, {"weights": "w"}, "'w' are negative"),
        (AKM, {}, {"weights": [1, 2]}, "has 2 values"),
        (AKM, {}, {"effects": ["worker", "x"]}, "'x', which is not a categorical term"),
        (AKM, {}, {"prune": "all"}, "prune='all' is not known"),
        (AKM, {}, {"leave_out": "yeer"}, "Did you mean 'year'"),
        ("y ~ C(firm)", {}, {"leave_out": "match"}, "needs a worker and a firm"),
        (
            AKM + " + d",
            {"d": lambda d: 1.0 * (d.index == 5)},
            {"prune": None},
            "Rows 5 have a leverage of 1",
        ),
        ("y ~ 0", {}, {}, "no regressors"),
        (AKM, {}, {"cov_type": "cluster"}, "pass leave_out="),
        (AKM, {}, {"method": "jla", "draws": 1}, "draws=1 must be"),
        (AKM, {}, {"executor": 4}, "executor= takes"),
    ],
)
def test_bad_input_names_the_cause(data, formula, change, options, message):
    with pytest.raises(KSSError, match=message):
        fit(formula, data.assign(**change), **options)
