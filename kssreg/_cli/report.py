"""Fit the model, print each table, and write the files."""

import argparse
import importlib.util
import json
import platform
import re
from collections.abc import Callable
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
from kssreg._base.caller import warn
from kssreg._cli.columns import SCOPE, has_several_outcomes, words_of
from kssreg._cli.export import export
from kssreg._cli.folder import INDEX
from kssreg._cli.privacy import Privacy
from kssreg._cli.screen import show
from kssreg._cli.sections import Section, main_section, outcomes_section, sections
from kssreg._inference.coefficients.linear_functions import distribution
from kssreg._report.summary import coefficient_table
from kssreg._report.tables import label_of
from kssreg.errors import KSSError

_LIBRARIES = ("numpy", "scipy", "pandas", "statsmodels", "formulaic", "numba", "pyarrow")
_MOST_COEFFICIENTS = 2000  # of one term
_FIT = ("cov_type", "method", "controls", "center", "draws", "seed")
_MODEL = ("effects", "weights", "leave_out", "stayers")


def report(
    given: argparse.Namespace,
    data: Any,
    detected: list[str],
    draft: Path | None,
    say: Callable[[str], None],
) -> None:
    of_model = {name: getattr(given, name) for name in _MODEL}
    of_model["prune"] = None if given.prune == "none" else given.prune
    of_fit = {name: value for name in _FIT if (value := getattr(given, name)) is not None}
    of_fit["progress"] = False if given.quiet else "auto"
    common = {"missing": given.missing, "eval_env": SCOPE}
    say("Fitting")
    both = None
    if has_several_outcomes(given.formula):
        both = compare_outcomes(given.formula, data, **of_model, **common, **of_fit)
        res = next(iter(both.results.values()))
    else:
        model = KSSModel.from_formula(given.formula, data, spill=given.spill, **of_model, **common)
        res = model.fit(**of_fit)
    privacy = Privacy.of(res, words_of(given))
    is_open = given.export_effects or given.export_rows or given.save
    for name in (
        {*given.by, *(by for _, by in given.difference)} & privacy.columns
        if draft and not is_open
        else ()
    ):
        raise KSSError(
            f"A table by {name} is about single units, which --out holds only with "
            "--export-effects. Add that, or leave out --out."
        )

    say("Standard errors and the summary" if given.se else "The summary")
    found = {"summary": main_section(res, given)}
    show(str(found["summary"].summary))
    later = list(sections(res, given, data, of_model | of_fit))
    if both is not None:
        others = list(both.results.items())[1:]
        later[:0] = [(f"summary {name}", partial(main_section, own, given)) for name, own in others]
        later.insert(len(others), ("outcomes", partial(outcomes_section, both, given)))
    for name, compute in later:
        say(name[0].upper() + name[1:])
        found[name] = compute()
        show(str(found[name].summary))
    if draft is not None:
        say("Writing")
        _write_tables(found, privacy, draft)
        _write_figures(found, given.figures, draft)
        _write_units(res, given, draft)
        _write_index(res, found, given, detected, privacy, draft)


def _file(folder: Path, name: str, ending: str) -> Path:
    """A name that is safe on any system, and not yet taken."""
    stem = re.sub(r"\W+", "-", name).strip("-").lower()[:80] or "table"
    paths = (folder / f"{stem}{f'-{n}' * (n > 1)}.{ending}" for n in range(1, 10**6))
    return next(path for path in paths if not path.exists())


def _write_tables(found: dict[str, Section], privacy: Privacy, draft: Path) -> None:
    for name, section in found.items():
        summary = privacy.summary(section.summary)
        for ending, text in (
            ("txt", summary.as_text()),
            ("tex", summary.as_latex()),
            ("csv", summary.as_csv()),
        ):
            _file(draft, name, ending).write_text(text.rstrip() + "\n", encoding="utf-8")


def _write_figures(found: dict[str, Section], ending: str, draft: Path) -> None:
    if ending == "none":
        return
    if not importlib.util.find_spec("matplotlib"):
        warn(
            "There are no figures, as matplotlib is not installed. Install the extra kssreg[plot]."
        )
        return
    from matplotlib.figure import Figure

    for name, section in found.items():
        for part, draw in section.figures.items():
            figure = Figure((6.4, 4.2), layout="constrained")  # without pyplot, so without a screen
            draw(ax=figure.subplots())
            figure.axes[0].spines[["top", "right"]].set_visible(False)
            label = part if name == "summary" else f"{name} {part}"
            figure.savefig(_file(draft, label, ending), dpi=150)


def _write_units(res: KSSResults, given: argparse.Namespace, draft: Path) -> None:
    analysis = analysis_of(res)
    if given.export_effects:
        design = analysis.estimation.design
        for name in [*design.effects, *(slope for own in design.slopes.values() for slope in own)]:
            table = res.effects(name).reset_index(allow_duplicates=True)
            export([table], _file(draft, f"effects {name}", given.export_effects), len(table))
    if given.export_rows:
        with closing(analysis.rows(res.model.formula, given.keys)) as rows:
            export(rows, draft / f"rows.{given.export_rows}", res.nobs)
    if given.save:
        res.save(draft / "fit.npz")


def _coefficients(res: KSSResults, privacy: Privacy, alpha: float) -> pd.DataFrame:
    """Those of the controls."""
    analysis = analysis_of(res)
    terms, effects = analysis.coefficients(res.cov_type), analysis.estimation.design.roles.effects
    parts = [pd.DataFrame()]
    for term, span in terms.spans.items():
        factors = set(terms.spec.categoricals(term))
        is_effect = any(factors <= set(own.factors) for own in effects) and (
            factors or not term.factors
        )
        is_private = any(own.name in privacy.columns for own in terms.spec.factors(term))
        if 0 < len(span) <= _MOST_COEFFICIENTS and not (is_effect or is_private):
            params, bse = terms.params_and_errors(terms.term_labels(term))
            table = coefficient_table(
                params, bse, distribution(res.use_t, res.df_resid), res.use_t, alpha
            )
            parts.append(
                table.set_axis(["coef", "se", "statistic", "pvalue", "lower", "upper"], axis=1)
            )
    return pd.concat(parts[1:] or parts)


def _plain(table: pd.DataFrame) -> dict[str, dict[str, Any]]:
    """JSON has no NaN and no infinity."""

    def plain(value: Any) -> Any:
        value = value.item() if isinstance(value, np.generic) else value
        return None if isinstance(value, float) and not np.isfinite(value) else value

    rows = zip(table.index, table.itertuples(index=False), strict=True)
    return {
        label_of(label): dict(zip(map(str, table.columns), map(plain, row), strict=True))
        for label, row in rows
    }


def _write_index(
    res: KSSResults,
    found: dict[str, Section],
    given: argparse.Namespace,
    detected: list[str],
    privacy: Privacy,
    draft: Path,
) -> None:
    def notes(section: Section) -> list[str]:
        return list(map(privacy.note, section.summary.notes))

    main, *_ = found.values()
    facts = {"nobs": res.nobs, "df_resid": res.df_resid, "method": res.method, "draws": res.draws}
    index = {
        "components": _plain(main.numbers),
        "coefficients": _plain(_coefficients(res, privacy, given.alpha)),
        "sample": _plain(res.model.sample),
        "fit": facts,
        "notes": notes(main),
        "tables": {
            name: {"rows": _plain(privacy.frame(own.numbers)), "notes": notes(own)}
            for name, own in found.items()
            if own is not main
        },
        "options": vars(given),
        "detected": detected,
        "versions": {"kssreg": __version__, "python": platform.python_version()}
        | {name: metadata.version(name) for name in _LIBRARIES},
        "files": sorted(own.name for own in draft.iterdir()),
    }
    text = json.dumps(index, indent=2, ensure_ascii=False, allow_nan=False)
    (draft / INDEX).write_text(text + "\n", encoding="utf-8", errors="backslashreplace")
