"""Run every example, every Python block of the README and the manual, and the docstrings."""

import doctest
import importlib
import pkgutil
import re
import runpy
import sys
from pathlib import Path

import pytest

import kssreg

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
pytestmark = pytest.mark.filterwarnings("ignore::kssreg.KSSWarning")
# A figure that each example must print.
EXAMPLES = {
    "quickstart": "truth",
    "r_squared": "var(fitted)",
    "analysis_of_covariance": "var(school)",
    "random_slopes": "0.578473",
    "two_way_effects": "73,416",
    "register_to_paper": "corr(firm[y], firm[hours])",
    "older_and_younger": "Test of equal effects",
}


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.stem)
def test_example(path, one_market, capsys, monkeypatch, tmp_path):
    pytest.importorskip("matplotlib").use("Agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(path)])
    # The guide's page runs the same analysis on the whole register.
    monkeypatch.setattr(kssreg.simulate, "register", lambda _: one_market)
    runpy.run_path(str(path))
    assert EXAMPLES[path.stem] in capsys.readouterr().out


def test_the_application_on_veneto(veneto_path, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["", str(veneto_path)])
    runpy.run_path(str(ROOT / "examples" / "older_and_younger.py"))
    assert "0.009835" in capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.stem)
def test_page(page, tmp_path, monkeypatch, capsys):
    """Blocks share one namespace, in order. The estimates that a page shows must be those
    that it prints, and its links must lead somewhere."""
    pytest.importorskip("matplotlib").use("Agg")
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(encoding="utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(block, page.name, "exec"), namespace)
    printed = " ".join(capsys.readouterr().out.split())
    for shown in re.findall(r"^(?:\w+, )?(?:var|cov)\(.*?\)(?: +-?\d\.\d+){3}", text, re.MULTILINE):
        assert " ".join(shown.split()) in printed
    links = re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    names = [*kssreg.__all__, *kssreg.plots.__all__, *kssreg.simulate.__all__]
    assert [name for name in names if name not in text] == []


def test_docstring_examples():
    names = [module.name for module in pkgutil.walk_packages(kssreg.__path__, "kssreg.")]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(r.attempted for r in results) > 10 and sum(r.failed for r in results) == 0
