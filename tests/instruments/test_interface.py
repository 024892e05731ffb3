"""Formulas, refusals, projections, further outcomes, sources and saving."""

import io
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from statsmodels.iolib.summary2 import summary_col

from kssreg import JIVEModel, JIVEResults, KSSError, KSSModel, KSSResults, KSSWarning, simulate
from kssreg._linalg import solver
from kssreg._linalg.system import System

pytestmark = pytest.mark.filterwarnings("ignore::kssreg.KSSWarning")
FORMULA = "y ~ x + C(cell) + [treated ~ C(judge)]"


@pytest.fixture(scope="module")
def cases():
    data = simulate.cases(40, 30, leniency=0.4, session_size=2)
    return data.assign(female=data.age % 2 == 0, z=np.sin(data.judge), court=data.judge // 20)


def fit(data, formula=FORMULA, **options):
    return JIVEModel.from_formula(formula, data, **options).fit()


@pytest.mark.parametrize(
    ("formula", "same"),
    [
        ("y ~ x | cell | treated ~ judge", FORMULA),
        ("y ~ [treated ~ C(judge)] + x | cell", FORMULA),
        ("y ~ x + C(cell) | treated ~ 1 | judge", FORMULA),
        ("y ~ x + C(court) + C(cell) + [treated ~ x + C(judge) + C(court)]", FORMULA),
        ("y ~ 1 | cell | treated ~ z + I(judge)", "y ~ 1 + C(cell) + [treated ~ z + judge]"),
    ],
)
def test_spellings(cases, formula, same):
    pd.testing.assert_frame_equal(fit(cases, formula).estimates, fit(cases, same).estimates)


def test_a_note_says_how_whole_numbers_were_read(cases):
    assert "write I(judge)" in fit(cases, "y ~ 1 | treated ~ judge").notes[-1]
    assert "write C(judge)" in " ".join(fit(cases, "y ~ [treated ~ judge]").notes)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x | cell", {}, "needs one treatment"),
        ("y ~ x * [treated ~ z]", {}, "needs one treatment"),
        ("y ~ [treated ~ z] + [age ~ x]", {}, "needs one treatment"),
        ("y ~ [treated + age ~ C(judge)]", {}, "several outcomes or treatments"),
        ("y ~ treated + [treated ~ z]", {}, "on both sides"),
        ("y ~ . + [treated ~ z]", {}, "Name them"),
        ("y ~ z + [treated ~ z]", {}, "no instrument"),
        ("y ~ [treated ~ jugde]", {}, "Did you mean 'judge'"),
        ("y ~ 1 | cell | treated ~ C(court)", {}, "controls span the instruments"),
        ("y ~ 1 | cell | court ~ judge", {}, "court does not vary"),
        (FORMULA, {"leave_out": "judge"}, "Each level of judge lies within one judge"),
        (FORMULA, {"leave_out": "match"}, "no column 'match'"),
    ],
)
def test_refusals(cases, formula, options, message):
    with pytest.raises(KSSError, match=message):
        fit(cases, formula, **options)


def test_a_strong_first_stage_is_silent_and_normal(cases):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        res = fit(cases)
        test = res.t_test("2 * treated = 2")
    assert test.statistic == pytest.approx((res.params.item() - 1) / res.bse.item())
    normal = res.conf_int(0.1, method="normal").to_numpy()
    assert normal == pytest.approx(res.t_test("treated").conf_int(0.1))
    text = " ".join(str(res.summary()).split())
    assert "OLS 2SLS UJIVE" in text
    assert "coef " + " ".join(f"{coef:.4f}" for coef in res.estimates["coef"]) in text


def test_a_weak_first_stage_warns_and_widens_the_interval():
    with pytest.warns(KSSWarning, match="first stage is weak"):
        res = fit(simulate.cases(40, 30, leniency=0))
    assert res.conf_int().iloc[0].tolist() == [-np.inf, np.inf]
    assert np.isfinite(res.conf_int(method="normal")).all(axis=None)
    with pytest.warns(KSSWarning, match="robust_pvalue"):
        res.t_test("treated = 0")


def test_centring_undoes_a_constant(cases):
    shifted = cases.assign(y=cases.y + 1000, treated=cases.treated - 7)
    first, second = (JIVEModel.from_formula(FORMULA, t).fit(center=True) for t in (cases, shifted))
    pd.testing.assert_frame_equal(first.estimates, second.estimates)
    assert "center=True" in fit(shifted).notes[-1]


def test_many_judges_of_few_cases_get_the_shorter_robust_interval():
    few, many = (fit(simulate.cases(*size)) for size in [(200, 15), (10, 1000)])
    assert few.is_robust and not few.is_weak and not many.is_robust
    width, normal_width = (np.ptp(few.conf_int(method=m).to_numpy()) for m in ("auto", "normal"))
    assert 0.75 * normal_width < width < normal_width
    assert "counts the first stage's noise twice" in " ".join(few.notes)
    pd.testing.assert_frame_equal(many.conf_int(), many.conf_int(method="normal"))


def test_balance_shares_the_factorisations(cases, monkeypatch):
    res = fit(cases, leave_out="session")
    with monkeypatch.context() as patch:
        patch.delattr(System, "build")
        table = res.balance(["np.log(age) + female", "C(age // 35)"])
    assert list(table.index) == ["np.log(age)", "female", "C(age // 35)[0]", "C(age // 35)[1]"]
    alone = fit(cases, FORMULA.replace("y ~", "female ~"), leave_out="session")
    assert table.loc["female"].tolist() == pytest.approx(
        [alone.params.item(), alone.bse.item(), alone.pvalues.item(), *alone.conf_int().iloc[0]]
        + [alone.nobs]
    )
    with pytest.raises(KSSError, match="x does not vary"):
        res.balance("x")


def test_an_outcome_with_gaps_is_fitted_on_its_own_rows(cases):
    data = cases.assign(age=cases.age.where(cases.x < 1), y=cases.y.where(cases.index > 5))
    other = fit(data).with_outcome("age")
    alone = fit(data.dropna(), FORMULA.replace("y ~", "age ~"))
    assert other.nobs == alone.nobs < len(data.dropna(subset="y"))
    pd.testing.assert_frame_equal(other.estimates, alone.estimates)


@pytest.mark.parametrize("leave_out", ["observation", "session"])
@pytest.mark.parametrize("has_factors", [True, False])
def test_projections_are_off_by_their_stated_error(cases, leave_out, has_factors, monkeypatch):
    data = cases.assign(day=np.random.default_rng(0).integers(270, size=len(cases))[cases.session])
    formula = "y ~ x | cell + day | treated ~ judge"
    exact = fit(data, formula, leave_out=leave_out)
    if not has_factors:  # then the controls' blocks are projected too
        for name in ("EXACT_COST", "_FACTOR_COST", "_CHEAP_FACTOR"):
            monkeypatch.setattr(solver, name, -1)
    model = JIVEModel.from_formula(formula, data, leave_out=leave_out)
    res = model.fit(method="jla", draws=256)
    assert (res.method, res.draws, res.nobs) == ("jla", 256, exact.nobs)
    assert (res._stage.controls_hat.draws is None) == has_factors
    assert 0 < abs(res.params - exact.params).item() < 3.5 * res.mc_error < res.bse.item()


def test_on_a_register_from_a_file_saved_and_loaded(village, tmp_path):
    """Firms instrument a treatment that they shift; workers and years are controls."""
    rng = np.random.default_rng(0)
    firm = pd.factorize(village.firm)[0]
    data = village.assign(
        trained=rng.standard_normal(firm.max() + 1)[firm] + rng.standard_normal(len(village)),
        w=rng.uniform(0.5, 2, len(village)),
        spell=village.groupby(["worker", "firm"]).ngroup(),
    )
    data["skill"] = 0.5 * data.trained + rng.standard_normal(len(data))
    data.to_parquet(tmp_path / "rows.parquet")
    formula = "skill ~ C(year) | worker | trained ~ firm"
    options = {"weights": "w", "leave_out": "spell"}
    res = fit(data, formula, **options)
    assert abs(res.params.item() - 0.5) < 3 * res.bse.item() < 0.1
    model = JIVEModel.from_formula(formula, tmp_path / "rows.parquet", **options)
    from_file = model.fit()
    assert str(from_file) == str(res)
    pd.testing.assert_frame_equal(from_file.balance("y"), res.balance("y"))
    projected = model.fit(method="jla")
    assert abs(projected.params - res.params).item() < 4 * projected.mc_error < 0.4 * res.bse.item()
    projected.save(tmp_path / "fit.npz")
    assert str(JIVEResults.load(tmp_path / "fit.npz")) == str(projected)


def test_saving_and_pickling(cases):
    res, file = fit(cases), io.BytesIO()
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(res)).balance("age"), res.balance("age")
    )
    res.save(file)
    loaded = JIVEResults.load(io.BytesIO(file.getvalue()))
    assert (loaded.robust_set(0.2), loaded.notes) == (res.robust_set(0.2), res.notes)
    with pytest.raises(KSSError, match="needs the rows"):
        loaded.balance("age")


def test_each_model_points_to_the_other(cases, tmp_path):
    KSSModel.from_formula("y ~ x", cases).fit().save(tmp_path / "kss.npz")
    with pytest.raises(KSSError, match="Use KSSResults.load"):
        JIVEResults.load(tmp_path / "kss.npz")
    fit(cases).save(tmp_path / "jive.npz")
    with pytest.raises(KSSError, match="Use JIVEResults.load"):
        KSSResults.load(tmp_path / "jive.npz")
    for formula in (FORMULA, "y ~ x | cell | treated ~ judge"):
        with pytest.raises(KSSError, match="JIVEModel"):
            KSSModel.from_formula(formula, cases)


def test_the_codes_of_a_labelled_variable_do_not_pass_for_numbers_in_silence(cases, tmp_path):
    data = cases.assign(
        race=pd.Categorical.from_codes(cases.age.astype(int) % 3, ["a", "b", "c"]),
        term=pd.Categorical.from_codes(
            cases.treated.astype(int) * (1 + cases.female), ["none", "short", "long"]
        ),
    )
    data.to_stata(tmp_path / "cases.dta", write_index=False)
    res = fit(tmp_path / "cases.dta")
    with pytest.warns(KSSWarning, match=r"only their mean is tested.*C\(race\)"):
        res.balance("race")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert len(res.balance("C(race) + I(race) + age + female")) == 6
    dose = FORMULA.replace("treated", "term")
    assert "one unit more" in " ".join(fit(tmp_path / "cases.dta", dose).notes)
    assert "one unit more" not in " ".join(res.notes)
    with pytest.raises(KSSError, match="The treatment 'term' is not numeric.*1 for one label"):
        fit(data, dose)


def test_fits_stand_side_by_side(cases):
    fits = [fit(cases), fit(cases, leave_out="session")]
    table = summary_col(fits).tables[0]
    assert list(table.loc["treated"]) == [f"{res.params.item():.4f}" for res in fits]
