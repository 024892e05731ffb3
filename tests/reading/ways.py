"""The ways in which a table can reach a model, each reduced to what a user would see."""

import warnings
from contextlib import contextmanager
from dataclasses import dataclass
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import kssreg
from kssreg import KSSError, KSSModel, KSSWarning
from kssreg._cli import arguments, job

FORMULA = "y ~ x | worker + firm"


@dataclass
class Seen:
    """A model's account of its sample and its warnings, or else its refusal."""

    sample: pd.DataFrame | None = None
    warnings: tuple[str, ...] = ()
    refusal: str | None = None
    model: KSSModel | None = None


@contextmanager
def _watched():
    seen = Seen()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", KSSWarning)
        try:
            yield seen
            seen.sample = seen.model.sample
        except KSSError as error:
            seen.refusal = str(error)
    seen.warnings = tuple(sorted({str(w.message) for w in caught if w.category is KSSWarning}))


def by_python(data, formula=FORMULA, subset=None):
    with _watched() as seen:
        seen.model = KSSModel.from_formula(formula, data, subset)
    return seen


def by_command(path, formula=FORMULA, subset=None, *more):
    """The command up to its model, as fitting and writing are the same for every file."""
    words = [str(path), formula, *(["--subset", subset] if subset else []), *more]
    with _watched() as seen:

        def report(options, frame, *_):
            seen.model = KSSModel.from_formula(options.formula, frame)

        with mock.patch("kssreg._cli.report.report", report):
            job.run(arguments.read(words), say=lambda _: None)
    return seen


def every_way(path, formula=FORMULA, subset=None):
    return [
        by_python(path, formula, subset),
        by_python(kssreg.read(path, stream=True), formula, subset),
        by_command(path, formula, subset),
        by_command(path, formula, subset, "--stream", "yes"),
    ]


def cause(message):
    """A message without its way out, which is in the caller's own terms."""
    return message and message.split(". ")[0]


def assert_same(seen, expected, other_warnings=0):
    """The same refusal; or the same rows, levels and warnings, and so many further warnings."""
    assert cause(seen.refusal) == cause(expected.refusal)
    if expected.refusal is None:
        pd.testing.assert_frame_equal(seen.sample, expected.sample, rtol=1e-12)
        assert np.array_equal(seen.model.endog, expected.model.endog)
        causes, due = ({*map(cause, way.warnings)} for way in (seen, expected))
        assert due <= causes and len(causes - due) == other_warnings, (causes, due)


def assert_like_frame(path, data, formula=FORMULA, subset=None, mask=None, other_warnings=0):
    """Every way of reading `path` gives what the DataFrame does. Returns those ways."""
    expected = by_python(data, formula, mask)
    assert expected.refusal is None
    ways = every_way(path, formula, subset)
    for seen in ways:
        assert_same(seen, expected, other_warnings)
    return ways


def assert_refused(path, pattern, formula=FORMULA, subset=None):
    for seen in every_way(path, formula, subset):
        with pytest.raises(KSSError, match=pattern):
            raise KSSError(seen.refusal or "It was accepted.")


def by_year(data, folder, change=lambda year, rows: rows):
    """Write a Parquet file for each year, and return the folder."""
    folder.mkdir(exist_ok=True)
    for year, rows in data.groupby("year"):
        change(year, rows).to_parquet(folder / f"{year}.parquet", index=False)
    return folder
