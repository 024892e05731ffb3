"""Further outcomes on one first stage, such as the covariates of a test of balance.

The *first stage* is all of an instrumented fit that precedes the outcome: the sample, the
factorisations and the leverages. A *factor* is one operand of a formula, such as age or C(race).

The *input rows* are all the rows of the user's table, `data.frame`, and `sample.rows` has the
positions of those that the fit keeps. A `scope` has the caller's names, for those in a formula that
are not columns. A variable is `Numeric`, with a label for each column of its `values`, or else a
category, whose `codes` are each row's position in its `levels`.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from kssreg._base.arrays import Array
from kssreg._base.checks import first_few
from kssreg._formula.evaluator import Evaluator
from kssreg._formula.syntax import parse
from kssreg._formula.variables import Numeric, level_name
from kssreg._instruments.first_stage import FirstStage
from kssreg._sample.model_data import ModelData
from kssreg.errors import KSSError

_MOST_LEVELS = 100  # a category with more is an id, and would cost a fit for each of its levels
_MOST_CODES = 10  # whole numbers with more values are likelier a count or an age than a category


def columns_of(text: str, data: ModelData, scope: Mapping[str, Any]) -> Iterator[tuple[str, Array]]:
    """The label and the values, (input rows,), of each column of a sum of factors.

    A category gives the dummy of each of its levels. Missing values are NaN.
    """
    parsed = parse(text, data.frame.names, None)
    evaluator = Evaluator(data.frame, {**data.scope, **scope})
    for term in (term for term in parsed.terms if term.factors):
        factor, *others = term.factors
        if others:
            raise KSSError(f"{term.label} is an interaction. For a product, write I(a * b).")
        # `parsed.names` has the factors that are plain names, and not expressions.
        variable = evaluator.factor(factor, factor in parsed.names)
        if isinstance(variable, Numeric):
            yield from zip(variable.labels, variable.values.T, strict=True)
        elif len(variable.levels) > _MOST_LEVELS:
            raise KSSError(f"{factor} has {len(variable.levels):,} levels. Group them first.")
        elif variable.is_boolean:  # the appended NaN is what the missing code, -1, looks up
            yield factor, np.append(variable.levels.to_numpy(float), np.nan)[variable.codes]
        else:
            for code, level in enumerate(variable.levels):
                dummy = np.where(variable.missing, np.nan, variable.codes == code)
                yield f"{factor}[{level_name(level)}]", dummy


def could_be_codes(values: Array) -> bool:
    """Whether `values`, (n,), look like the codes of a category, as Stata's labelled variables are.

    Two codes do not count, as a slope on them is all that there is.
    """
    present = values[~np.isnan(values)]
    return bool((present == np.round(present)).all()) and 2 < len(pd.unique(present)) <= _MOST_CODES


def stage_for(stage: FirstStage, label: str, column: Array) -> FirstStage:
    """`stage` itself if `column`, (input rows,), is complete on its sample; or else the first stage
    on the rows that have it, which takes new factorisations."""
    sample = stage.factored.sample
    values = column[sample.rows]
    if np.isinf(values).any():
        rows = first_few(sample.frame.index[np.isinf(values)])
        raise KSSError(f"{label} is infinite in rows {rows}. Correct them, or set them to NaN.")
    is_missing = np.isnan(values)
    if not is_missing.any():
        return stage
    if is_missing.all():
        raise KSSError(f"{label} is missing in every row of the sample. Check it.")
    return FirstStage.of(stage.problem.without_missing(sample, is_missing), stage.options)
