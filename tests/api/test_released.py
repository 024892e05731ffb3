"""Every released name stays, with its arguments in their order and with their defaults.

So do the command's options, and the names and columns of its files. A release may add to each.
"""

import argparse
import csv
import inspect
import json
from operator import attrgetter
from pathlib import Path

import pandas as pd
import pytest

import kssreg
from kssreg._cli.main import main

from ..designs import AKM, fit

pytestmark = pytest.mark.filterwarnings("ignore::kssreg.KSSWarning")
FIXTURES = Path(__file__).parents[1] / "data"
FIRST, SECOND = (json.loads((FIXTURES / f"released_{n}.json").read_text("utf-8")) for n in (1, 2))
ATTRIBUTES = {
    "": "model cov_type use_t",
    "component": "name pi ho kss mc_error se_method notes",
    "projection": "name params bse bse_naive nobs notes use_t df_resid",
    "test": "statistic pvalue method variance hypothesis rank classical_f classical_pvalue notes "
    "df_num df_denom fvalue distribution dist_args",
    "comparison": "test slope corr effects results notes",
}


def arguments(member):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(member).parameters.values()
    ]


def check_names(owner, names):
    """`names` gives the released arguments of each, or None if only the name is pinned."""
    for name, released in names.items():
        member = attrgetter(name)(owner)
        if released is None:
            continue
        found = arguments(member)
        positional = [p for p in released if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert found[: len(positional)] == positional, name
        assert [p for p in released if p not in found] == [], name
        assert all(p[2] is not None or "VAR_" in p[1] for p in found if p not in released), name


def among(found, released):
    """Those of `found` that were released, which must be all of them and in the same order."""
    return [name for name in found if name in released]


@pytest.mark.parametrize("names", [FIRST, SECOND["names"]], ids=["first", "second"])
def test_names_and_arguments(names):
    check_names(kssreg, names)


def test_exports():
    for name, released in SECOND["exports"].items():
        module = getattr(kssreg, name) if name else kssreg
        assert set(released) <= set(module.__all__)
    assert issubclass(kssreg.KSSError, ValueError) and issubclass(kssreg.KSSWarning, UserWarning)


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


def small_panel():
    data = kssreg.simulate.panel(workers=80, firms=5, periods=4, move_rate=0.4, seed=1)
    return data.assign(hours=data.psi + data.y - data["mean"], sector=data.firm % 2)


def returned_objects():
    """One of each kind of thing that the public calls return."""
    data = small_panel()
    res = fit("y ~ x | worker + firm", data)
    firm, prediction = res.component("var(firm)"), res.get_prediction(data[:3])
    across = fit("y ~ 1 | worker + firm:late", data.assign(late=data.year > 2001)).across("late")
    outcomes = kssreg.compare_outcomes("y + hours ~ 1 | worker + firm", data)
    dense = fit("y ~ x + C(firm)", data)
    influence, terms = dense.get_influence(), dense.wald_test_terms()
    return {
        "results": dense,
        "model": dense.model,
        "model.data": dense.model.data,
        "model.sample": res.model.sample,
        "model.dropped": res.model.dropped,
        "summary": res.summary(),
        "summary.tables": res.summary().tables[0],
        "summary2": res.summary2(),
        "variance_components": res.variance_components(se=True),
        "variance_components by": res.variance_components(by="older"),
        "cov_components": res.cov_components(["var(worker)", "var(firm)"]),
        "component": firm,
        "component.summary": firm.summary(),
        "component.diagnostics": firm.diagnostics(),
        "difference": res.difference("var(firm)", "older"),
        "effects": res.effects("firm"),
        "project": res.project("firm", "x"),
        "t_test": res.t_test("x"),
        "wald_test": res.wald_test("x"),
        "wald_test_terms": terms,
        "wald_test_terms.table": terms.table,
        "get_prediction": prediction,
        "get_prediction.summary_frame": prediction.summary_frame(),
        "get_influence": influence,
        "get_influence.summary_frame": influence.summary_frame(),
        "between": res.between("sector", se=True),
        "coworkers": res.coworkers(["firm", "year"]),
        "across": across,
        "across.table": across.table(),
        "event_study": res.event_study("year", window=1, groups=2),
        "limited_mobility": res.limited_mobility((0, 0.2)),
        "compare": kssreg.compare({"a": res, "b": res}),
        "compare_effects": kssreg.compare_effects(AKM, data),
        "compare_outcomes": outcomes,
        "compare_outcomes.table": outcomes.table(),
        "monte_carlo": kssreg.simulate.monte_carlo(res, ["var(firm)"], draws=4),
        "panel": kssreg.simulate.panel(20, 3),
        "stochastic_blocks": kssreg.simulate.stochastic_blocks(40, 6),
        "register": kssreg.simulate.register(),
        "truth": kssreg.simulate.truth(data),
    }


@pytest.fixture(scope="module")
def returned():
    return returned_objects()


@pytest.mark.parametrize("kind", SECOND["returned"])
def test_what_the_calls_return(returned, kind):
    found, released = returned[kind], SECOND["returned"][kind]
    assert set(released["bases"]) <= {base.__name__ for base in type(found).__mro__}
    check_names(found, released["members"])
    if "columns" in released:
        assert among(map(str, found.columns), released["columns"]) == released["columns"]
    if "index" in released:
        assert set(released["index"]) <= set(map(str, found.index))


def command_options(monkeypatch):
    """Those of the parser that the command uses, with the positional arguments first."""
    parsers = []

    def stop(parser, *_, **__):
        parsers.append(parser)
        raise SystemExit(0)

    monkeypatch.setattr(argparse.ArgumentParser, "parse_known_args", stop)
    assert main(["panel.csv", AKM]) == 0
    return {
        flag: {
            "nargs": action.nargs,
            "default": action.default,
            "const": action.const,
            "choices": action.choices and list(action.choices),
            "required": action.required,
            "repeats": isinstance(action, argparse._AppendAction),
        }
        for action in sorted(parsers[0]._actions, key=lambda own: bool(own.option_strings))
        for flag in action.option_strings or [action.metavar]
    }


def test_options_of_the_command(monkeypatch):
    found = command_options(monkeypatch)
    assert list(found)[:2] == ["FILE", "FORMULA"]
    for flag, released in SECOND["options"].items():
        own = found.pop(flag)
        if released["choices"]:
            assert own["choices"] is None or set(released["choices"]) <= set(own["choices"]), flag
            own["choices"] = released["choices"]
        assert own == released, flag
    assert [flag for flag, own in found.items() if own["required"]] == []


def columns_of(path):
    """Of results.json, the paths to its keys. Of a table in CSV, its headings."""
    if path.suffix == ".json":
        index = json.loads(path.read_text("utf-8"))
        for table in index["tables"].values():
            table["rows"] = next(iter(table["rows"].values()))
        return list(key_paths(index))
    if path.name.startswith(("effects-", "rows.")):
        read = {".csv": pd.read_csv, ".parquet": pd.read_parquet, ".dta": pd.read_stata}
        return list(read[path.suffix](path).columns)
    if path.suffix == ".csv":
        rows = csv.reader(path.read_text("utf-8").splitlines())
        return list(dict.fromkeys(cell for row in rows for cell in headings(row) if cell))
    return []


def headings(row):
    """A row of headings has no label, or names a known column. A single figure has a label,
    which depends on the data if it has a digit."""
    if row[:1] == [""] or {"PI", "moves"} & set(row[1:]):
        return row
    return row[:1] if len(row) == 2 and not any(map(str.isdigit, row[0])) else []


def key_paths(tree, above=""):
    for key, value in tree.items():
        if isinstance(value, dict):
            yield from key_paths(value, f"{above}{key}/")
        else:
            yield above + key


def command_files(words, folder):
    small_panel().assign(late=lambda d: (d.year > 2001) * 1).to_parquet(folder / "panel.parquet")
    out = folder / "out"
    assert main([str(folder / "panel.parquet"), *words, "--quiet", "--out", str(out)]) == 0
    return {path.name: columns_of(path) for path in sorted(out.iterdir())}


@pytest.mark.parametrize("run", SECOND["runs"])
def test_files_of_the_command(run, tmp_path, monkeypatch):
    figure = pytest.importorskip("matplotlib.figure").Figure
    monkeypatch.setattr(figure, "savefig", lambda _, path, **__: Path(path).touch())  # only names
    released = SECOND["runs"][run]
    found = command_files(released["words"], tmp_path)
    for name, columns in released["files"].items():
        assert name in found
        if name.endswith(".json"):
            assert set(columns) <= set(found[name])
        else:
            assert among(found[name], columns) == columns, name
