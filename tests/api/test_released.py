"""Every released name stays, with its arguments in their order and with their defaults."""

import inspect
import json
from operator import attrgetter
from pathlib import Path

import pytest

import kssreg

from ..designs import AKM

RELEASED = json.loads((Path(__file__).parents[1] / "data" / "released_1.json").read_text())
ATTRIBUTES = {
    "": "model cov_type use_t",
    "component": "name pi ho kss mc_error se_method notes",
    "projection": "name params bse bse_naive nobs notes use_t df_resid",
    "test": "statistic pvalue method variance hypothesis rank classical_f classical_pvalue notes "
    "df_num df_denom fvalue distribution dist_args",
    "comparison": "test slope corr effects results notes",
}


def test_names_and_arguments():
    for name, released in RELEASED.items():
        member = attrgetter(name)(kssreg)
        if released is None:
            continue
        found = [
            [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
            for p in inspect.signature(member).parameters.values()
        ]
        positional = [p for p in released if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert found[: len(positional)] == positional, name
        assert [p for p in released if p not in found] == [], name
        assert all(p[2] is not None or "VAR_" in p[1] for p in found if p not in released), name


@pytest.mark.parametrize("kind", ATTRIBUTES)
def test_attributes(data, res, kind):
    owner = {
        "": lambda: res,
        "component": lambda: res.component("var(firm)"),
        "projection": lambda: res.project("firm", "x"),
        "test": lambda: res.wald_test("x"),
        "comparison": lambda: kssreg.compare_effects(AKM, data),
    }[kind]()
    assert [name for name in ATTRIBUTES[kind].split() if not hasattr(owner, name)] == []
