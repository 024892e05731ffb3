"""Standard errors where the error variances follow pay or weights."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from benchmarks.wages import two_groups
from kssreg import KSSWarning, compare_effects, simulate

from ..designs import AKM, fit


@pytest.mark.parametrize("pattern", ["weights", "pay"])
def test_against_the_exact_variance_of_a_one_way_design(pattern):
    """With normal errors, y'Cy has the variance 4 μ'CΣCμ + 2 tr(CΣCΣ). The mean over twenty
    draws is good to about 3%."""
    rng, group = np.random.default_rng(0), np.arange(2000) // 5
    effect = rng.standard_normal(400)[group]
    w = np.where((group % 10 == 0) & (pattern == "weights"), 10.0, 1.0)
    sd = np.where((effect < -1.3) & (pattern == "pay"), 1.2, 0.4)
    root, same = np.sqrt(w), (group[:, None] == group) / 5
    b = (same - np.outer(root, root) / w.sum()) / w.sum()
    ratio = np.diag(b)[:, None] / 0.8 * (np.eye(2000) - same)
    c, variance = b - (ratio + ratio.T) / 2, w * sd**2
    mean = root * (effect - np.average(effect, weights=w))
    truth = np.sqrt(4 * (c @ mean) ** 2 @ variance + 2 * variance @ c**2 @ variance)
    data = pd.DataFrame({"group": group, "w": w})
    errors = [
        fit("y ~ C(group)", data.assign(y=effect + sd * rng.standard_normal(2000)), weights="w")
        .component("var(group)")
        .se()
        for _ in range(20)
    ]
    assert_allclose(np.mean(errors), truth, 0.1)


def test_a_precise_control_is_no_bottleneck(veneto):
    notes = fit(AKM + " + C(year)", veneto).variance_components(se=True).attrs["notes"]
    assert not [
        note
        for note in notes
        if note.startswith("var(controls)") and ("floor" in note or "bottleneck" in note)
    ]


def test_intervals_for_two_groups_cover():
    """Fifty draws have a standard error of 3 points."""
    assert (two_groups(50) >= 0.86).all()


@pytest.mark.parametrize(
    "options", [{}, {"leave_out": "match", "controls": "partial", "method": "jla"}]
)
def test_fieller_is_the_delta_method_where_the_variance_is_clear(village, options):
    data = village.assign(w=1 + village.educ)
    found = compare_effects(
        "y ~ C(year) | worker + firm", data, by="female", weights="w", **options
    )
    ends = found.conf_int()
    assert_allclose(ends.upper - ends.lower, 2 * 1.96 * found.se, 0.05)
    assert ends.lower["slope"] < found.slope["KSS"] < ends.upper["slope"]
    if options:  # the errors persist within matches
        assert abs(found.slope["KSS"] - 1) < 3 * found.se["slope"] < 0.3


def test_no_variance_leaves_the_slope_unbounded():
    data = simulate.panel(1200, 30, move_rate=0.7)
    found = compare_effects(AKM, data.assign(y=data.y - data.psi, older=data.worker % 2 == 0))
    with pytest.warns(KSSWarning, match="no bounded interval"):
        assert np.isinf(found.conf_int().loc["slope"]).all()
    assert "no bounded interval" in " ".join(str(found.summary()).split())
