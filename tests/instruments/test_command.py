"""The command, on a formula with instruments."""

import pandas as pd
import pytest

from kssreg import JIVEModel, JIVEResults, simulate

from ..cli.conftest import run as run

pytestmark = pytest.mark.filterwarnings("ignore::kssreg.KSSWarning")
FORMULA = "y ~ x | cell | treated ~ judge"


@pytest.fixture(scope="module")
def cases():
    data = simulate.cases(40, 30, leniency=0.4, session_size=2)
    return data.assign(w=1 + data.age / 50, famous=(data.judge == 17) & (data.age > 40))


@pytest.fixture
def path(cases, tmp_path):
    cases.to_stata(tmp_path / "cases.dta", write_index=False)
    return tmp_path / "cases.dta"


@pytest.mark.parametrize("formula", [FORMULA, "y ~ x + C(cell) + [treated ~ C(judge)]"])
def test_it_gives_what_python_gives(run, cases, path, formula):
    options = "--leave-out session --weights w --center --alpha 0.1 --save --balance np.log(age)"
    done = run(path, formula, *options.split())
    res = JIVEModel.from_formula(formula, cases, leave_out="session", weights="w").fit(center=True)
    assert done.code == 0 and str(res.summary(0.1)) in done.out
    pd.testing.assert_frame_equal(pd.DataFrame(done.results["estimates"]).T, res.estimates)
    assert done.results["coefficients"]["treated"]["upper"] == res.conf_int(0.1).iloc[0, 1]
    assert done.results["first_stage"] == res.first_stage.to_dict()
    balance = res.balance("np.log(age)", 0.1)
    assert done.results["tables"]["balance"]["rows"] == balance.to_dict("index")
    assert str(JIVEResults.load(done.folder / "fit.npz")) == str(res)
    assert str(res.summary(0.1)) in (done.folder / "summary.txt").read_text("utf-8")


def test_what_rests_on_few_judges_stays_out_of_the_folder(run, path):
    done = run(path, FORMULA, "--balance", "age + famous", "--subset", "judge != 23")
    assert "famous" in done.out and list(done.results["tables"]["balance"]["rows"]) == ["age"]
    assert done.results["options"]["subset"] == "(withheld)"
    done = run(path, "y ~ 1 | treated ~ judge", "--subset", "judge.isin([4, 5])")
    assert done.code == 0 and done.results["estimates"] == done.results["first_stage"] == {}
    assert "coef" not in (done.folder / "summary.txt").read_text("utf-8")


@pytest.mark.parametrize(
    ("words", "code", "message"),
    [
        ([FORMULA, "--by", "cell"], 2, "--by does not apply"),
        ([FORMULA, "--cluster", "session"], 2, "use --leave-out"),
        ([FORMULA, "--freq-weights", "age"], 2, "--freq-weights does not apply"),
        (["y ~ x | cell + judge", "--balance", "age"], 2, "--balance needs instruments"),
        ([FORMULA, "--balance", "agee"], 3, "Did you mean 'age'"),
        (["y ~ x + [treatd ~ C(judge)]"], 3, "Did you mean 'treated'"),
    ],
)
def test_mistakes(run, path, words, code, message):
    done = run(path, *words)
    assert done.code == code and message in done.err and done.results is None
