"""Models and results are values: nothing changes them, and no answer depends on an earlier one."""

import copy
import io
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import kssreg
from kssreg import KSSModel, KSSResults, KSSWarning, simulate
from kssreg._formula.variables import Categorical
from kssreg._linalg import solver

from ..designs import AKM, dense_design, fit

pytestmark = pytest.mark.filterwarnings("ignore::kssreg.KSSWarning")
COPIES = {
    "copy": copy.copy,
    "deepcopy": copy.deepcopy,
    "pickle": lambda value: pickle.loads(pickle.dumps(value)),
}


def together(*tasks):
    barrier = threading.Barrier(len(tasks))

    def run(task):
        barrier.wait()
        return task()

    with ThreadPoolExecutor(len(tasks)) as pool:
        return list(pool.map(run, tasks))


def test_threads_that_fit_one_model_drop_the_same_rows(data):
    data = data.assign(spike=1.0 * (data.index == 7))
    alone = fit(AKM + " + spike", data)
    for _ in range(12):
        model = KSSModel.from_formula(AKM + " + spike", data)
        for res in together(model.fit, model.fit, model.fit):
            assert res.model.dropped.to_dict() == {7: "leverage of 1"}
            assert_allclose(res.variance_components(), alone.variance_components())


@pytest.mark.parametrize("options", [{}, {"leave_out": "match", "method": "jla", "draws": 16}])
def test_threads_that_share_a_result(data, options):
    questions = [
        lambda r: r.variance_components(se=True),
        lambda r: r.component("var(firm)").conf_int(),
        lambda r: r.variance_components(by="older", se=True),
        lambda r: r.effects("firm"),
        lambda r: r.bse,
        lambda r: r.wald_test(terms="firm").statistic,
        lambda r: COPIES["pickle"](r.component("var(firm)")).se(),
    ]
    shared = fit(AKM + " + x", data, **options)
    found = together(*(lambda ask=ask: ask(shared) for ask in questions))
    for ask, answer in zip(questions, found, strict=True):
        assert_allclose(answer, ask(fit(AKM + " + x", data, **options)), 1e-9)


def test_earlier_questions_change_no_answer(monkeypatch):
    monkeypatch.setattr(solver, "_FACTOR_COST", 0)
    data = simulate.panel(30_000, 2_000, move_rate=0.9).assign(sex=lambda d: d.worker % 2)
    fresh, used = (KSSModel.from_formula("y ~ x + sex | worker + firm", data) for _ in range(2))
    assert used.fit(method="exact").nobs == used.nobs
    with pytest.warns(KSSWarning, match="sex"):
        second = used.fit(method="jla", draws=16)
    first = fresh.fit(method="jla", draws=16)
    assert first.backend == second.backend == "cg"
    assert_allclose(first.variance_components(), second.variance_components(), 1e-7)


def test_a_table_does_not_depend_on_what_its_components_were_asked():
    data = simulate.stochastic_blocks(1500, 400, between=0.002)
    fresh, used = fit(AKM, data), fit(AKM, data)
    used.component("var(firm)").conf_int(q=14, method="split")
    assert str(used.summary(se=True)) == str(fresh.summary(se=True))


def test_what_a_result_returns_can_be_changed_without_harm(res):
    def read():
        return [res.params, res.bse, res.resid, res.variance_components(), res.model.sample]

    before, text = [value.copy() for value in read()], str(res.summary())
    for value in [*read(), *res.summary2().tables[1:]]:
        value.iloc[:] = 0
    res.notes.clear()
    assert all(a.equals(b) for a, b in zip(before, read(), strict=True))
    assert str(res.summary()) == text


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_later_changes_to_the_data_are_not_seen(data, library):
    def ask(res):
        return [*res.project("firm", "size").params, *res.variance_components(by="year").KSS]

    expected = ask(fit(AKM, data))
    if library == "polars":
        data = pytest.importorskip("polars").DataFrame(data.to_dict("list"))
    res = fit(AKM, data)
    if library == "polars":
        data[[0, 1, 2], "size"], data[[0, 1, 2], "year"] = 0.0, 1999
    else:
        data.loc[:50, ["size", "year"]] = 0
    assert_allclose(ask(res), expected)


def test_later_changes_to_arrays_are_not_seen():
    x, y = dense_design(0, 40, 3)
    x[:, 2] = np.arange(40) == 3
    expected, model = KSSModel(y, x).fit().params, KSSModel(y, x)
    x[:], y[:] = 1, 0
    assert_allclose(model.fit().params, expected)


@pytest.mark.parametrize("how", COPIES)
@pytest.mark.parametrize("options", [{}, {"method": "jla", "draws": 16}])
def test_everything_can_be_copied_and_pickled(data, how, options):
    def double(values):
        return 2 * values

    again, formula = COPIES[how], "y ~ np.log(size) + double(x) + C(year, Treatment(2001)) | worker"
    res = fit(formula, data, **options)
    assert_allclose(again(res.model).fit(**options).bse, res.bse)
    assert_allclose(again(res).predict(data), res.fittedvalues)
    own = res.quadratic_form(np.eye(len(res.params)))
    for component in (res.component("var(worker)"), own):
        assert_allclose(again(component).conf_int(), component.conf_int())
        assert_allclose(again(component).se(), component.se())
    projection = res.project("worker", "double(x)")
    assert_allclose(again(projection).t_test("double(x)").sd, projection.bse.iloc[1])
    drawn = simulate.monte_carlo(res, draws=3)
    for shown in (
        res.wald_test("double(x)"),
        res.wald_test_terms(),
        res.summary(),
        res.summary2(),
        res.component("var(worker)").diagnostics(),
        kssreg.compare_effects(AKM, data, **options),
    ):
        assert str(again(shown)) == str(shown)
    for table in (drawn, kssreg.compare({"a": res})):
        assert str(again(table).summary()) == str(table.summary())
    stripped = again(res)
    stripped.remove_data()
    pd.testing.assert_series_equal(again(stripped).predict(data), res.predict(data))
    assert len(res.resid) == again(stripped.model).nobs


def test_threads_find_levels_that_were_never_looked_up():
    codes = np.random.default_rng(0).permutation(300_000)
    factor = Categorical("firm", codes, pd.Index(codes))
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(factor.find, [pd.Index(codes[-2:])] * 4):
            assert found.tolist() == [299_998, 299_999]


def test_what_statsmodels_looks_up_can_be_pickled(res):
    copied = pickle.loads(pickle.dumps(res.model.data))
    assert copied.xnames == list(res.params.index)
    assert copied.design_info.slice("x") == res.model.data.design_info.slice("x")


def test_a_constant_of_no_dimensions_is_saved(data):
    knot = np.array(0.3)  # the formula names it
    res, file = fit("y ~ I(x > knot) | worker + firm", data), io.BytesIO()
    res.save(file)
    del knot
    assert_allclose(KSSResults.load(io.BytesIO(file.getvalue())).predict(data), res.fittedvalues)


def test_monte_carlo_tells_apart_components_of_one_name(data):
    res = fit("y ~ x + I(x**2) | worker + firm", data)
    forms = [res.quadratic_form(scale * np.eye(2)) for scale in (1, 3)]
    table = simulate.monte_carlo(res, forms, draws=3, q=[0])
    assert list(table.columns) == [forms[0].name, f"{forms[0].name} (2)"]
    assert_allclose(table.iloc[:4, 1], 3 * table.iloc[:4, 0])
    assert list(table.index[:4]) == ["truth", "mean PI", "mean HO", "mean KSS"]
