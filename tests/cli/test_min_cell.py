"""What --out may hold is decided by counting workers and firms."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import kssreg
from kssreg._api.results import analysis_of
from kssreg._cli import support
from kssreg._cli.privacy import Privacy
from kssreg._cli.support import RestsOn, UnitCounter

from ..designs import fit

FORMULA = "y ~ x | worker + firm"
SECRETS = r"(?i)acme|mining|fishing"  # the firms, and the industries of fewer than three


@pytest.fixture(scope="module")
def rows():
    """Twelve firms. One is in mining, two in fishing, four in retail and five in building."""
    data = kssreg.simulate.panel(400, 12, 4, move_rate=0.4)
    industry = np.repeat(["mining", "fishing", "retail", "building"], [1, 2, 4, 5])
    firm = "ACME" + data.firm.astype(str)
    return data.assign(
        firm=firm,
        number=data.firm + 100,
        owner=data.firm + 100,  # the firm under another name
        firm_year=firm + "_" + data.year.astype(str),
        industry=industry[data.firm],
        is_first=(data.firm == 0) * 1,
        is_other=(data.firm != 0) * 1,
        school_code=data.worker % 4,  # named like an id, and broad
    )


@pytest.fixture(scope="module")
def path(rows, tmp_path_factory):
    rows.to_parquet(path := tmp_path_factory.mktemp("data") / "panel.parquet")
    return path


def everything_in(folder):
    return "\n".join(f"{path.name}\n{path.read_text('utf-8')}" for path in folder.iterdir())


def lines(done, table):
    return list(done.results["tables"][table]["rows"])


@pytest.mark.parametrize(
    "words",
    [
        ["y ~ x | worker + firm:year", "--across", "firm", "--subset", "number < 104"],
        ["y ~ x | worker + firm_year", "--by", "firm_year"],
        ["y ~ C(firm) | worker", "--test", "C(firm)[T.ACME3] = 0", "--by", "firm"],
        [FORMULA, "--subset", "firm != 'ACME3'", "--project", "worker", "C(firm, Helmert)"],
        ["y ~ I(firm == 'ACME3'):x + C(industry) | worker + firm", "--by", "industry"],
    ],
    ids=lambda words: words[1],
)
def test_the_folder_names_no_firm(path, run, words):
    done = run(path, *words)
    assert done.code == 0, done.err
    assert "ACME" in done.out and "--min-cell" in done.err
    assert not re.findall(SECRETS, everything_in(done.folder))
    assert done.results["components"]


@pytest.mark.parametrize(
    ("minimum", "industries"),
    [(1, "building fishing mining retail"), (3, "building retail"), (5, "building")],
)
def test_lines_go_by_their_counts(path, run, minimum, industries):
    formula = "y ~ C(industry):x + C(school_code):x | worker + firm"
    words = ["--by", "industry", "--by", "school_code", "--project", "firm", "C(industry)"]
    done = run(path, formula, *words, "--min-cell", minimum)
    names = "building|fishing|mining|retail"
    for text in (
        str(lines(done, "by industry")),
        str(list(done.results["coefficients"])),
        (done.folder / "summary.csv").read_text("utf-8"),
        (done.folder / "by-industry.tex").read_text("utf-8"),
        str(lines(done, "project firm C(industry)")) + "building",  # the base level
    ):
        assert sorted(set(re.findall(names, text))) == industries.split()
    assert len({line[0] for line in lines(done, "by school_code")}) == 4


def test_what_rests_on_one_firm_without_naming_it(path, run):
    done = run(
        *(path, "y ~ x + is_first:year | worker + firm", "--test", "is_first:year = 0"),
        *("--test", "x = 0", "--difference", "var(worker)", "is_first", "--by", "owner"),
        *("--project", "firm", "is_other", "--project", "firm", "C(industry, Treatment(2))"),
    )
    tables = {name: len(table["rows"]) for name, table in done.results["tables"].items()}
    assert len(tables) == 6 and {name for name in tables if tables[name]} == {"test x = 0"}
    assert list(done.results["coefficients"]) == ["x"]


@pytest.mark.parametrize(("industry", "is_echoed"), [("mining", False), ("retail", True)])
def test_a_level_that_the_subset_removes_is_counted_in_the_file(path, run, industry, is_echoed):
    subset = f"~industry.isin(['{industry}'])"
    echoed = run(path, FORMULA, "--subset", subset, "--min-cell", 2 + is_echoed).results["options"]
    assert echoed["subset"] == (subset if is_echoed else "(withheld)")


def test_a_folder_with_exports_keeps_its_table_by_firm(path, run):
    words = [path, FORMULA, "--by", "firm", "--export-effects", "csv"]
    assert "ACME3, var(worker)" in lines(run(*words), "by firm")
    assert lines(run(*words, "--min-cell", 3), "by firm") == []


def test_a_small_sample_gives_no_number(path, run):
    done = run(path, FORMULA, "--min-cell", 13, "--figures", "svg", "--between", "industry")
    assert done.code == 0 and done.results["components"] == done.results["sample"] == {}
    assert not re.search(r"\d\.\d{4}", everything_in(done.folder))
    assert not list(done.folder.glob("*.svg"))


def test_a_matrix_loses_only_its_small_entries(rows, run, tmp_path):
    few = rows[(rows.year < 2003) | rows.number.isin([103, 104])]
    few.to_parquet(path := tmp_path / "few.parquet")
    done = run(path, "y ~ 1 | worker + year:number", "--across", "year", "--figures", "svg")
    table = (done.folder / "across-year.txt").read_text("utf-8")
    assert "2003" in done.out and "2002" in table and "2003" not in table
    assert lines(done, "across year") and "2003" not in str(lines(done, "across year"))
    assert [path.name for path in done.folder.glob("*.svg")] == ["components.svg"]


def test_the_event_study_counts_firms_on_both_sides(path, rows, run):
    words = ["--event-study", "year", "--window", 1, "--groups", 2]
    study = fit(FORMULA, rows).event_study("year", 1, 2)
    shown, blank = (
        run(path, FORMULA, *words, "--min-cell", n).results["tables"]["event study year"]["rows"]
        for n in (3, 11)
    )
    assert shown["means, 1, 2"]["0"] == pytest.approx(study.loc[(1, 2), 0])
    assert shown["means, 1, 2"]["moves"] > 11  # so it is not for want of workers
    assert set(blank["means, 1, 2"].values()) == {None}


@pytest.fixture(scope="module")
def privacy(rows):
    res = fit("y ~ x + C(year) + C(industry):x | worker + number", rows)
    return Privacy.of(analysis_of(res).estimation.sample, 3, ["hours"])


@pytest.mark.parametrize(
    "text",
    [
        "number != 103",
        "103 == `number`",
        "(x > 0) & ~owner.isin([103, 104])",
        "np.isin(number, [103])",
        "number not in (1, 2)",
        "number.astype(str).str.startswith('103')",
        "y ~ C(number, Treatment(103)) | worker",
        "C(number)[T.103] = 0",
        "C(Q('owner'), Sum)[S.103]",
        "industry.isin(['retail', 'mining'])",
        "C(industry)[fishing]:x",
    ],
)
def test_a_text_that_names_a_small_level(privacy, text):
    assert privacy.echo([[text]]) == [["(withheld)"]]


@pytest.mark.parametrize(
    "text",
    [
        "y ~ 1 + I((size - 103)**2) + bs(x, df=4)[0] + C(number, Sum) | worker + number[x]",
        "(size >= 103) & (older == 1) & (year != 1999) & (worker % 2 == 0)",
        "I(x * (industry == 'retail'))",
        "x = 0, C(year)[T.2002] = 103",
        "cov(number[hours], worker[hours])",
    ],
)
def test_a_text_that_does_not(privacy, text):
    assert privacy.echo(text) == text


def test_notes_are_cut_at_a_small_level(privacy):
    def shown(note):
        return note[: privacy.mentions.first(note, is_note=True)]

    assert shown("Dropped: year = 2001; industry = mining. More.").endswith("2001; industry = ")
    assert shown("The base level 103 of number is not in the sample.") == "The base level "
    whole = "Rows dropped: 103 singletons, with industry = retail. var(number) 1.2e-04."
    assert shown(whole) == whole


@given(st.integers(0, 10**6), st.integers(1, 5), st.integers(8, 40))
def test_the_counts_are_those_of_a_groupby(seed, minimum, batch):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({name: rng.integers(7, size=40) for name in ("worker", "firm", "group")})
    sample = np.flatnonzero(rng.random(40) < 0.8)
    counter = UnitCounter([table.worker.to_numpy(), table.firm.to_numpy()], sample, minimum)
    rests_on = RestsOn.groups(None, np.arange(7)[:, None], table.group.to_numpy()[sample])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(support, "_ROWS_AT_A_TIME", batch)
        is_small = counter.small_lines(rests_on)
    sizes = table.iloc[sample].groupby("group").nunique().min(axis=1)
    assert list(np.flatnonzero(is_small)) == list(sizes.index[sizes < minimum])
