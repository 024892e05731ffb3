import csv
import inspect
import io
import shutil
import subprocess

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.base.model import LikelihoodModelResults, Model
from statsmodels.iolib import summary, summary2

import kssreg
from kssreg import KSSError, plots, simulate

from ..designs import AKM, fit

NAMES = ["<b>", "a&b", "5%", "x_1", "=SUM(A1)"]


@pytest.fixture
def odd(data):
    values = np.random.default_rng(0).standard_normal((len(NAMES), len(data)))
    data = data.assign(**dict(zip(NAMES, values, strict=True))).rename(columns={"firm": "<i>_$"})
    return fit("y ~ C(worker) + C(`<i>_$`) + " + " + ".join(f"`{name}`" for name in NAMES), data)


@pytest.mark.parametrize("kind", ["summary", "summary2"])
def test_names_stay_text_in_every_format(odd, kind):
    shown = getattr(odd, kind)()
    assert all(name in shown.as_text() for name in NAMES)
    assert "<b>" not in shown.as_html() and "<i>" not in odd._repr_html_()
    assert "&lt;b&gt;" in shown.as_html() and "a&amp;b" in shown.as_html()
    assert all(text in shown.as_latex() for text in (r"a\&b", r"5\%", r"x\_1", r"\textless{}b"))
    cells = [cell for row in csv.reader(io.StringIO(shown.as_csv())) for cell in row]
    assert "'=SUM(A1)" in cells and "cov(worker, <i>_$)" in cells
    assert not any(cell.startswith(("=", "'-0")) for cell in cells)


def test_latex_compiles(odd, res, tmp_path):
    if not shutil.which("pdflatex"):
        pytest.skip("pdflatex is not installed")
    comparison = kssreg.compare({"all & more": odd, "[5%]": res})
    parts = [
        comparison.to_latex(),
        odd.summary(se=True).as_latex(),
        res.component("var(firm)").summary().as_latex(),
    ]
    source = (
        r"\documentclass{article}\begin{document}" + "\n\n".join(parts) + "\n" + r"\end{document}"
    )
    (tmp_path / "tables.tex").write_text(source)
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "tables.tex"], cwd=tmp_path, capture_output=True
    )
    assert done.returncode == 0, done.stdout[-800:]


def test_summary_has_the_figures_and_the_notes(res):
    shown = res.summary(yname="wage", xname=["tenure"])
    text = str(shown)
    assert isinstance(shown, summary.Summary) and isinstance(res.summary2(), summary2.Summary)
    assert len(text.splitlines()) < 50 and max(map(len, text.splitlines())) <= 80
    assert not {"params", "bse"} & set(vars(res._coefficients))  # neither was needed
    firm = res.component("var(firm)")
    for part in (
        "wage",
        "tenure",
        f"{res.params['x']:.4f}",
        f"{firm.kss:.5f}",
        f"exact ({res.backend})",
    ):
        assert part in text
    assert "leave_out='match'" in shown.extra_txt
    assert_allclose(res.summary2().tables[2], res.variance_components())


def test_leaving_matches_out_says_what_happens_to_stayers(data):
    assert "stayers' rows go one at a time" in " ".join(fit(AKM, data, leave_out="match").notes)


def test_summary_col_takes_our_results(data):
    ours = fit("y ~ x | worker + firm", data)
    text = str(summary2.summary_col([smf.ols("y ~ x", data).fit(), ours], stars=True))
    assert f"{ours.params['x']:.4f}***" in text and f"({ours.bse['x']:.4f})" in text


def test_compare(data, res):
    table = kssreg.compare({"with": res, "without": fit(AKM, data)}, shares=True)
    assert_allclose(table["with"], res.variance_components(shares=True))
    assert np.isnan(table.loc["var(controls)", ("without", "KSS")])
    assert "nan" not in table.as_text() and f"{res.nobs:,}" in table.as_html()


@pytest.mark.filterwarnings("ignore::kssreg.KSSWarning")
def test_every_inherited_member_is_right_or_names_the_alternative(data, tmp_path):
    formula = "y ~ C(firm) + x"
    ours, theirs = fit(formula, data, cov_type="nonrobust"), smf.ols(formula, data).fit()
    values = {
        "conf_int": lambda r: r.conf_int(),
        "cov_params": lambda r: r.cov_params(),
        "f_test": lambda r: r.f_test("x = 0").pvalue,
        "predict": lambda r: r.predict(data[:5]),
        "t_test": lambda r: r.t_test("x = 0").pvalue,
        "wald_test": lambda r: r.wald_test("x = 0", scalar=True).pvalue,
        "wald_test_terms": lambda r: r.wald_test_terms(scalar=True).table.statistic.astype(float),
    }
    refused = {"initialize": "KSSModel.fit", "t_test_pairwise": "Use t_test"}
    with_their_own_tests = {"summary", "save", "load", "remove_data"}
    for name in {n for n in dir(LikelihoodModelResults) if n[0] != "_"} - with_their_own_tests:
        if name in refused:
            with pytest.raises(KSSError, match=refused[name]):
                getattr(ours, name)("C(firm)")
        else:
            read = values.get(name, lambda r, name=name: getattr(r, name))
            assert_allclose(read(ours), read(theirs), 1e-8, 1e-12, err_msg=name)
    inherited = {name for name in dir(Model) if name[0] != "_"}
    assert inherited == {"endog_names", "exog_names", "fit", "from_formula", "predict"}
    assert isinstance(ours.model, Model) and isinstance(ours, LikelihoodModelResults)
    assert (ours.model.endog_names, ours.model.exog_names) == ("y", theirs.model.exog_names)
    assert_allclose(ours.model.predict(ours.params), theirs.fittedvalues)
    assert_allclose(ours.model.endog, theirs.model.endog)


def test_public_names_have_docstrings():
    owners = [kssreg, plots, simulate]
    found = [getattr(owner, name) for owner in owners for name in owner.__all__]
    for kind in [item for item in found if inspect.isclass(item)]:
        members = (inspect.getattr_static(kind, name) for name in dir(kind) if name[0] != "_")
        found += [m for m in members if getattr(m, "__module__", "").startswith("kssreg")]
    assert len(found) > 60 and [item for item in found if not item.__doc__] == []


def test_plots_draw_the_figures(data, res):
    figure = pytest.importorskip("matplotlib.figure")

    def draw(plot, *arguments):
        ax = figure.Figure().subplots()
        assert plot(*arguments, ax=ax) is ax.figure
        ax.figure.savefig(io.BytesIO(), dpi=30)
        return ax

    bars = draw(plots.components, res).containers[2]
    assert_allclose(bars[1].get_width(), res.component("var(firm)").kss)
    assert sum(bar.get_height() for bar in draw(plots.leverages, res).patches) == res.nobs
    shares = res.component("var(firm)").diagnostics().eigenvalue_shares
    assert_allclose(draw(plots.eigenvalues, res).patches[0].get_height(), shares[0])
    blocks = simulate.stochastic_blocks(2000, 40)
    across = blocks.pivot(index="worker", columns="year", values="firm")
    across = across[(across[2000] < 20) != (across[2001] < 20)].apply(sorted, axis=1).map(tuple)
    legend = draw(plots.network, fit(AKM, blocks)).get_legend().get_texts()[0].get_text()
    assert legend.startswith(f"{across.nunique()} links across")
    comparison = kssreg.compare_effects(AKM, data)
    assert (
        draw(plots.effect_comparison, comparison)
        .lines[-1]
        .get_label()
        .endswith(f"{comparison.slope['KSS']:.2f}")
    )
    drawn = simulate.monte_carlo(res, draws=20, method=None)
    assert draw(plots.monte_carlo, drawn).lines[-1].get_xdata()[0] == drawn.loc["truth"].item()
