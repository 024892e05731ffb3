"""Results that the release of format version 2 saved open whole. Never regenerate them.

`format_2.json` has what that release gave for each file after loading it. The fits from a path
name it as `format_2.parquet`, relative to the working folder.
"""

import io
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from kssreg import KSSResults

pytestmark = pytest.mark.filterwarnings("ignore::kssreg.KSSWarning")
FIXTURES = Path(__file__).parents[1] / "data"
EXPECTED = json.loads((FIXTURES / "format_2.json").read_text("utf-8"))
QUESTIONS = {
    "summary": lambda res, _: str(res.summary()),
    "settings": lambda res, _: f"{res.model.formula}; {res.method}; {res.cov_type}; {res.use_t}",
    "sample": lambda res, _: res.model.sample,
    "dropped": lambda res, _: "; ".join(f"{row}: {why}" for row, why in res.model.dropped.items()),
    "statistics": lambda res, _: [res.nobs, res.df_resid, res.ssr, res.rsquared],
    "params": lambda res, _: res.params,
    "bse": lambda res, _: res.bse,
    "bse HC1": lambda res, _: res.get_robustcov_results("HC1").bse,
    "components": lambda res, _: res.variance_components(),
    "components by": lambda res, _: res.variance_components(by="half").xs("var(firm)", level=-1),
    "firm": lambda res, _: res.component("var(firm)").kss,
    "firm se": lambda res, _: res.component("var(firm)").se(),
    "firm interval": lambda res, _: res.component("var(firm)").conf_int(),
    "effects": lambda res, _: res.effects("firm"),
    "sigma2": lambda res, _: res.sigma2.iloc[:5],
    "t test": lambda res, _: res.t_test("x = 1").tvalue,
    "wald test": lambda res, _: res.wald_test("x = 1").statistic,
    "test of firms": lambda res, _: res.wald_test(terms="firm").statistic,
    "projection": lambda res, _: [(own := res.project("firm", "z")).params, own.bse],
    "predict": lambda res, new: res.predict(new),
}
# These are not in the file, but smoothed anew, and a later release may smooth better.
SMOOTHED = {"firm se", "firm interval"}


def damped(x):
    """The pickle names this function and this module, so neither may move."""
    return np.tanh(x)


def opened(name):
    """`load` takes a formula's functions from its caller, and a pickle must bring its own."""
    if name.endswith(".pickle"):
        return pickle.loads((FIXTURES / name).read_bytes())
    return KSSResults.load(FIXTURES / name)


def answer(res, question, new):
    found = QUESTIONS[question](res, new)
    return found if isinstance(found, str) else np.asarray(found, float)


@pytest.mark.parametrize("name", EXPECTED)
def test_a_result_of_format_version_2_opens_whole(name, monkeypatch):
    monkeypatch.chdir(FIXTURES)
    new, loaded, file = pd.read_parquet("format_2.parquet")[1:6], opened(name), io.BytesIO()
    loaded.save(file)
    again = KSSResults.load(io.BytesIO(file.getvalue()))
    for res, questions in ((loaded, EXPECTED[name]), (again, ["summary", "params", "predict"])):
        for question in questions:
            found, expected = answer(res, question, new), EXPECTED[name][question]
            if isinstance(expected, str):
                assert found == expected, question
            else:
                expected = np.array(expected, float)
                if name == "format_2_partial.npz" and question in SMOOTHED:
                    # That release took the controls as known. Their noise widens these a little.
                    widths = [np.ptp(np.append(ends, 0)[:2]) for ends in (found, expected)]
                    assert 1 < widths[0] / widths[1] < 1.1, question
                    continue
                slack = 0.02 * np.abs(expected).max() if question in SMOOTHED else 1e-10
                assert_allclose(found, expected, 1e-7, slack, err_msg=question)
