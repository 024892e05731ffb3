"""Fit the command's model, print each table, and write the files of `--out`.

A *section* is one table with its notes and figures. The screen gets each whole. The files get it
*screened*: without what rests on fewer workers or firms than `--min-cell`. Only the exports, which
must be asked for, are about single workers and firms.

A section has its printed form in `summary`, and its DataFrame in `numbers`. An *effect* is a
categorical term such as firm; the terms that are not effects are *controls*. The *index* is
results.json. `analysis_of(res)` is what lies behind the public results: its `estimation` has the
sample and the design, and its `rows` yields the sample's rows, with what was computed for them, in
parts.
"""

import argparse
import importlib.util
import itertools
import platform
import re
from collections.abc import Callable, Container, Iterable, Iterator
from contextlib import closing
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from kssreg import __version__
from kssreg._api.model import KSSModel
from kssreg._api.outcomes import compare_outcomes
from kssreg._api.results import KSSResults, analysis_of
from kssreg._base.arrays import Array
from kssreg._base.caller import warn
from kssreg._cli import table_support
from kssreg._cli.columns import SCOPE, has_several_outcomes
from kssreg._cli.export import effects_with_keys, export
from kssreg._cli.folder import write_index, writing_to
from kssreg._cli.privacy import Privacy
from kssreg._cli.screen import show
from kssreg._cli.sections import Section, further_sections, main_section, outcomes_section
from kssreg._inference.coefficients.linear_functions import distribution
from kssreg._report.summary import coefficient_table
from kssreg._report.tables import label_of
from kssreg._storage.rows import beside

# The options that go to `from_formula` and to `fit` under their own names.
_MODEL_OPTIONS = ("effects", "weights", "freq_weights", "leave_out", "stayers")
_FIT_OPTIONS = ("cov_type", "method", "controls", "center", "draws", "seed")
_LIBRARIES = ("numpy", "scipy", "pandas", "statsmodels", "formulaic", "numba", "pyarrow")
_COEFFICIENT_COLUMNS = ["coef", "se", "statistic", "pvalue", "lower", "upper"]
_LONGEST_STEM = 80  # characters of a file's name, which keeps its path within Windows' limit
_FIGURE_INCHES = (6.4, 4.2)
_FIGURE_DPI = 150


def report(
    options: argparse.Namespace,
    data: Any,
    detected: list[str],
    draft: Path | None,
    say: Callable[[str], None],
) -> None:
    """Do all that follows the reading of `data`.

    `detected` is what the reader guessed, in words. The files go to the folder `draft`, unless it
    is None. `say` reports progress.
    """
    # `center` is a flag: whether the error variances take y less its mean. `controls` says whether
    # those are fitted with the effects, or taken off y first.
    model_arguments, fit_arguments = (
        {name: value for name in names if (value := getattr(options, name)) is not None}
        for names in (_MODEL_OPTIONS, _FIT_OPTIONS)
    )
    model_arguments["prune"] = None if options.prune == "none" else options.prune
    fit_arguments["progress"] = False if options.quiet else "auto"
    arguments = model_arguments | fit_arguments
    reading = {"missing": options.missing, "eval_env": SCOPE, "spill": options.spill}

    say("Fitting")
    to_compute: dict[str, Callable[[], Section]] = {}
    if has_several_outcomes(options.formula):
        outcomes = compare_outcomes(options.formula, data, **reading, **arguments)
        (_, res), *others = outcomes.results.items()
        outcome_names = list(outcomes.results)
        for name, other in others:
            to_compute[f"summary {name}"] = partial(main_section, other, options)
        to_compute["outcomes"] = partial(outcomes_section, outcomes, options)
    else:
        model = KSSModel.from_formula(options.formula, data, **reading, **model_arguments)
        res, outcome_names = model.fit(**fit_arguments), []
    to_compute.update(further_sections(res, options, data, arguments))

    say("Standard errors and the summary" if options.se else "The summary")
    sections = {"summary": main_section(res, options)}
    show(str(sections["summary"].summary))
    for name, compute in to_compute.items():
        say(name[0].upper() + name[1:])
        sections[name] = compute()
        show(str(sections[name].summary))
    if draft is None:
        return

    say("Writing")
    privacy = Privacy.of(analysis_of(res).estimation.sample, options.min_cell, outcome_names)
    screened: dict[str, Section] = {}
    for name, section in itertools.starmap(privacy.screened, sections.items()):
        screened[_numbered(name, "{}", screened)] = section
    with writing_to(options.out):
        write_tables(screened, draft)
        _write_figures(screened, options.figures, draft)
        _write_exports(res, sections, options, draft)
        _write_index(res, screened, options, detected, privacy, draft)


def _numbered(stem: str, template: str, taken: Container[str]) -> str:
    """The first name that is not taken, with `stem`, "stem-2" and so on in the `template`."""
    stems = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
    return next(name for name in map(template.format, stems) if name not in taken)


def _new_path(folder: Path, title: str, ending: str) -> Path:
    """A path for what has this title, which is safe on any system and not yet taken."""
    stem = re.sub(r"\W+", "-", title).strip("-").lower()[:_LONGEST_STEM] or "table"
    return folder / _numbered(stem, f"{{}}.{ending}", {path.name for path in folder.iterdir()})


def write_tables(sections: dict[str, Section], draft: Path) -> None:
    """Write each section as text, LaTeX and CSV."""
    for name, section in sections.items():
        summary = section.summary
        texts = {"txt": summary.as_text(), "tex": summary.as_latex(), "csv": summary.as_csv()}
        for ending, text in texts.items():
            _new_path(draft, name, ending).write_text(text.rstrip() + "\n", encoding="utf-8")


def _write_figures(sections: dict[str, Section], ending: str, draft: Path) -> None:
    """Write each section's figures in the format `ending`, unless that is "none"."""
    if ending == "none":
        return
    if not importlib.util.find_spec("matplotlib"):
        warn(
            "There are no figures, as matplotlib is not installed. Install the extra kssreg[plot]."
        )
        return
    from matplotlib.figure import Figure  # without pyplot, which would look for a screen

    for name, section in sections.items():
        for figure_name, draw in section.figures.items():
            figure = Figure(_FIGURE_INCHES, layout="constrained")
            draw(ax=figure.subplots())
            figure.axes[0].spines[["top", "right"]].set_visible(False)
            title = figure_name if name == "summary" else f"{name} {figure_name}"
            figure.savefig(_new_path(draft, title, ending), dpi=_FIGURE_DPI)


def _write_exports(
    res: KSSResults, sections: dict[str, Section], options: argparse.Namespace, draft: Path
) -> None:
    """Write the files about single workers, firms and rows that the options ask for."""
    analysis = analysis_of(res)
    if options.export_effects:
        design = analysis.estimation.design
        # The names of the effects, and of the slopes that vary by an effect's level.
        names = itertools.chain(design.effects, *design.slopes.values())
        raw = ((f"effects {name}", (name, res.effects(name))) for name in names)
        # A section's `exports` has, by the file's title, an effect's name and a table by its
        # levels.
        further = (section.exports.items() for section in sections.values())
        for title, (name, by_level) in itertools.chain(raw, *further):
            table = effects_with_keys(res, name, by_level)
            export([table], _new_path(draft, title, options.export_effects), len(table))
    if options.export_rows:
        frame = analysis.estimation.sample.frame
        columns = [name for name in frame.names if table_support.has_word(options.formula, name)]
        if frame.spill is None:  # data in memory keeps the order of release 0.2.0, for scripts
            columns.sort()
        left_out = {
            str(series.name).removesuffix("effect") + "leave_out_effect": series.to_numpy()
            for series in map(res.leave_out_effects, options.leave_out_effects)
        }
        with closing(analysis.rows(None, [*columns, *options.keys])) as parts:
            export(_widened(parts, left_out), draft / f"rows.{options.export_rows}", res.nobs)
    if options.save:
        res.save(draft / "fit.npz")


def _widened(parts: Iterable[pd.DataFrame], columns: dict[str, Array]) -> Iterator[pd.DataFrame]:
    """The `parts` of a table, each with its rows of further `columns`."""
    start = 0
    for part in parts:
        rows = slice(start, start + len(part))
        yield beside(part, {name: values[rows] for name, values in columns.items()})
        start = rows.stop


def _write_index(
    res: KSSResults,
    sections: dict[str, Section],
    options: argparse.Namespace,
    detected: list[str],
    privacy: Privacy,
    draft: Path,
) -> None:
    """Write results.json. `sections` are screened, and the summary is the first."""
    main = sections["summary"]
    index = {
        "components": for_json(main.numbers),
        "coefficients": for_json(_coefficients(res, privacy, options.alpha)),
        "sample": {} if privacy.is_sample_small else for_json(res.model.sample),
        "fit": {name: getattr(res, name) for name in ("nobs", "df_resid", "method", "draws")},
    }
    write_index(draft, index | common_entries(sections, options, detected, privacy))


def common_entries(
    sections: dict[str, Section], options: argparse.Namespace, detected: list[str], privacy: Privacy
) -> dict[str, Any]:
    """What results.json has for any model. `sections` are screened, the summary first."""
    (_, main), *further = sections.items()
    libraries = {name: metadata.version(name) for name in _LIBRARIES}
    return {
        "notes": main.summary.notes,
        "tables": {
            name: {"rows": for_json(section.numbers), "notes": section.summary.notes}
            for name, section in further
        },
        "options": {name: privacy.echo(value) for name, value in vars(options).items()},
        "detected": privacy.echo(detected),
        "versions": {"kssreg": __version__, "python": platform.python_version(), **libraries},
    }


def _coefficients(res: KSSResults, privacy: Privacy, alpha: float) -> pd.DataFrame:
    """The coefficients of the controls that are not withheld, with their tests and intervals."""
    coefficients = analysis_of(res).coefficients(res.cov_type)
    terms = table_support.control_terms(res)
    labels = [label for term in terms for label in coefficients.term_labels(term)]
    # `table_support.controls` says which rows each coefficient rests on.
    withheld = privacy.withheld(labels, table_support.controls(res)).intersection(labels)
    if withheld:
        warn(f"--min-cell withholds {len(withheld):,} of the coefficients from results.json.")
    reference = distribution(res.use_t, res.df_resid)
    tables = []
    for term in terms:
        if shown := [label for label in coefficients.term_labels(term) if label not in withheld]:
            params, bse = coefficients.params_and_errors(shown)
            tables.append(coefficient_table(params, bse, reference, res.use_t, alpha))
    return pd.concat(tables).set_axis(_COEFFICIENT_COLUMNS, axis=1) if tables else pd.DataFrame()


def for_json(table: pd.DataFrame) -> dict[str, dict[str, Any]]:
    """A table for JSON, as {line: {column: value}}, with None for NaN and infinity."""

    def plain(value: Any) -> Any:
        value = value.item() if isinstance(value, np.generic) else value
        return None if isinstance(value, float) and not np.isfinite(value) else value

    lines = zip(table.index, table.itertuples(index=False), strict=True)
    return {
        label_of(label): dict(zip(map(str, table.columns), map(plain, values), strict=True))
        for label, values in lines
    }
