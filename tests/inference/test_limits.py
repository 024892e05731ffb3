"""Inference at its limits: a form of rank one, and a corrected variance below zero."""

from numpy.testing import assert_allclose

from kssreg import simulate

from ..designs import AKM, fit, small_panel


def test_a_clear_contrast_is_not_called_weakly_identified(data):
    """All of its noise is in one direction, but so far from zero that its square is linear."""
    component = fit(AKM + " + x", data.assign(y=data.y + data.x)).component("var(controls)")
    assert component.diagnostics().q == 1
    assert "weakly identified" not in " ".join(component.notes)


def test_rounding_does_not_set_the_curvature_where_q_is_the_rank(data):
    fits = (fit(AKM + " + x", rows) for rows in (data, data[::-1]))
    first, second = (res.component("var(controls)").diagnostics().curvature for res in fits)
    assert 1e3 < first < 1e9
    assert_allclose(first, second, 1e-4)


def test_a_negative_variance_is_simulated_as_zero():
    res = fit("z ~ C(worker) + C(firm)", small_panel(1, 60, 8))
    assert res.component("var(firm)").kss < 0
    table = simulate.monte_carlo(res, draws=2, method=None)
    assert_allclose(table.loc["truth"], 0, atol=1e-12)
