"""Parse a formula into terms, and evaluate them into a specification of the model."""

import re
from collections import ChainMap
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from scipy import sparse

from .._arrays import Array, csr
from .._checks import first_few
from ..errors import KSSError, _caller
from .levels import refuse_numbers_as_text
from .table import Table, as_numbers
from .variables import Categorical, Evaluator, Numeric, Variable


@dataclass(frozen=True)
class Term:
    """A product of factors; none is the intercept. An `absorbed` term has no `params`."""

    factors: tuple[str, ...]
    absorbed: bool = False
    constant_label: str = "Intercept"

    @property
    def label(self) -> str:
        return ":".join(self.factors) or self.constant_label


@dataclass(frozen=True)
class Specification:
    """The outcome, the terms in formula order, and their factors' values.

    `names` lists the factors that are bare column names, as opposed to expressions. It is
    None for a model that came from arrays.
    """

    outcome: Numeric
    terms: tuple[Term, ...]
    variables: dict[str, Variable]
    names: list[str] | None

    def categoricals(self, term: Term) -> tuple[str, ...]:
        return tuple(f for f in term.factors if isinstance(self.variables[f], Categorical))

    def numerics(self, term: Term) -> tuple[str, ...]:
        return tuple(f for f in term.factors if isinstance(self.variables[f], Numeric))

    def categorical(self, factor: str) -> Categorical:
        variable = self.variables[factor]
        assert isinstance(variable, Categorical)
        return variable

    def numeric(self, factor: str) -> Numeric:
        variable = self.variables[factor]
        assert isinstance(variable, Numeric)
        return variable

    @property
    def sparse_columns(self) -> Any:
        """The caller's sparse `exog`, or None."""
        values = getattr(self.variables.get("exog"), "values", None)
        return values if sparse.issparse(values) else None

    def name(self, term: Term) -> str:
        """`firm:year` for C(firm):C(year), and `school:ses` for the slopes C(school):ses."""
        names = [self.categorical(factor).name for factor in self.categoricals(term)]
        return ":".join([*names, *self.numerics(term)]) or term.label

    def find(self, text: str) -> Term | None:
        """The term with this label or name, whatever its spacing and the order of its factors."""

        def key(words: str) -> list[str]:
            return sorted(re.sub(r"[\s`]", "", words).replace('"', "'").split(":"))

        for spell in (lambda term: term.label, self.name):
            for term in self.terms:
                if key(spell(term)) == key(text):
                    return term
        wrapped = re.fullmatch(r"\s*C\(([^(),]+)\)\s*", text)
        return self.find(wrapped[1]) if wrapped else None

    def take(self, rows: Array, evaluator: Evaluator | None = None) -> "Specification":
        """On some rows. With an evaluator on those rows, splines and scalings are fitted anew."""

        def part(factor: str, variable: Any) -> Any:
            if evaluator is not None and any(variable.state.values()):
                try:
                    fresh = evaluator.factor(factor, False)
                    if not fresh.missing.any():
                        return fresh
                except KSSError:
                    pass  # it needs the other rows, as a lag does
            return variable.take(rows)

        variables = {factor: part(factor, variable) for factor, variable in self.variables.items()}
        return replace(
            self, outcome=part(self.outcome.labels[0], self.outcome), variables=variables
        )


def parse(formula: str, with_outcome: bool = True) -> tuple[str | None, list[Term], list[str]]:
    """The outcome, the terms, and the factors that are bare names."""
    example = "'y ~ C(worker) + C(firm) + x'" if with_outcome else "'np.log(size) + x'"
    if not isinstance(formula, str):
        raise KSSError(f"The formula must be a string, such as {example}.")
    try:
        parsed: Any = Formula(formula, _ordering="none")
    except (FormulaicError, SyntaxError, ValueError) as error:
        cause = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).split("\n")[0]
        raise KSSError(
            f"The formula {formula!r} does not parse: {cause} Write it like {example}."
        ) from error
    left = getattr(parsed, "lhs", None)
    if left is not None:
        right = parsed.rhs
    else:
        right = parsed if isinstance(parsed, SimpleFormula) else parsed.root
    parts = right if isinstance(right, tuple) else (right,)
    if len(parts) > 2 or isinstance(left, tuple):
        raise KSSError(f"The formula {formula!r} has too many bars. Write 'y ~ x | worker + firm'.")
    if with_outcome and (left is None or len(left) != 1 or len(left[0].factors) != 1):
        raise KSSError(f"The formula {formula!r} needs one outcome left of '~', as in {example}.")

    names: list[str] = []

    def spell(factor: Any, absorbed: bool = False) -> str:
        text, is_name = factor.expr, factor.eval_method.value == "lookup"
        if factor.eval_method.value == "literal":
            raise KSSError(f"The formula has the number {text} as a factor. Write I({text} * x).")
        for quoted in re.findall(r"'([^'\"]*)'", text):  # statsmodels keeps the caller's quotes
            if f'"{quoted}"' in formula:
                text = text.replace(f"'{quoted}'", f'"{quoted}"')
        if absorbed and (is_name or not text.startswith("C(")):
            return f"C(`{text}`)" if is_name and not text.isidentifier() else f"C({text})"
        if is_name:
            names.append(text)
        return text

    terms = []
    for absorbed, part in zip((False, True), parts, strict=False):
        for term in part:
            factors = tuple(spell(f, absorbed) for f in term.factors if f.expr != "1")
            if factors or not absorbed:
                terms.append(Term(factors, absorbed))
    if any(term.absorbed for term in terms):
        terms = [Term((), True), *(term for term in terms if term.factors)]
    return (spell(left[0].factors[0]) if left else None), terms, names


def evaluate_terms(
    terms: list[Term], names: list[str], evaluator: Evaluator
) -> tuple[tuple[Term, ...], dict[str, Variable]]:
    """Evaluate each factor once. `firm` right of the bar is the same factor as `C(firm)`."""
    variables: dict[str, Variable] = {}
    first_spelling: dict[str, str] = {}
    same = {}
    for factor in dict.fromkeys(factor for term in terms for factor in term.factors):
        variable = evaluator.factor(factor, factor in names)
        same[factor] = factor
        if isinstance(variable, Categorical):
            same[factor] = first_spelling.setdefault(variable.name, factor)
        variables.setdefault(same[factor], variable)
    unique: dict[frozenset[str], Term] = {}
    for term in terms:
        term = replace(term, factors=tuple(dict.fromkeys(same[f] for f in term.factors)))
        if term.absorbed or frozenset(term.factors) not in unique:
            unique[frozenset(term.factors)] = term
    return tuple(unique.values()), variables


def caller_scope(formula: Any, eval_env: Any = 0) -> dict[str, Any]:
    """The names that a formula uses, from a mapping or the first frame outside this package.

    `eval_env` counts further frames up; -1 takes none, as in statsmodels.
    """
    if isinstance(eval_env, int):
        frame: Any = _caller()[0]
        for _ in range(eval_env):
            frame = frame.f_back or frame
        eval_env = {} if eval_env < 0 else ChainMap(frame.f_locals, frame.f_globals)
    visible = getattr(eval_env, "namespace", eval_env)
    scope = {}
    for name in re.findall(r"[^\W\d]\w*", str(formula)):
        with suppress(KeyError):
            scope[name] = visible[name]
    return scope


def from_formula(formula: str, table: Table, scope: Mapping[str, Any]) -> Specification:
    text, terms, names = parse(formula)
    assert text is not None
    evaluator = Evaluator(table, scope)
    outcome = _outcome(text, Evaluator(table, scope, checked=False).factor(text, text in names))
    return Specification(outcome, *evaluate_terms(terms, names, evaluator), names)


def _outcome(text: str, variable: Variable) -> Numeric:
    if isinstance(variable, Numeric):
        if len(variable.labels) > 1:
            raise KSSError(f"The outcome {text} has several columns. Fit one at a time.")
        return variable
    if variable.flag:
        values = np.append(variable.levels.to_numpy(float), np.nan)[variable.codes]
        return Numeric(values[:, None], [text])
    try:
        refuse_numbers_as_text(text, variable.levels)
        advice = "Convert it to numbers first, for example with pd.to_numeric."
    except KSSError as error:
        advice = str(error).split(" If it is a category")[0]
    raise KSSError(
        f"The outcome {text!r} is not numeric: it has {first_few(variable.levels, 3)}. {advice}"
    )


def from_arrays(endog: Any, exog: Any) -> tuple[Specification, Table]:
    """Each column of a dense `exog` is a term; a sparse one is a single term."""
    if np.ndim(endog) == 2 and np.shape(endog)[1] == 1:
        endog = endog.iloc[:, 0] if isinstance(endog, pd.DataFrame) else np.asarray(endog)[:, 0]
    if np.ndim(endog) != 1:
        raise KSSError("endog must have one value per row. Fit one outcome at a time.")
    name = str(getattr(endog, "name", None) or "y")
    outcome = Numeric(_numbers(name, pd.Series(endog)), [name])
    if exog is None:
        exog = np.ones(len(endog))
    if np.shape(exog)[:1] != (len(endog),) or len(np.shape(exog)) > 2:
        raise KSSError(
            f"endog has {len(endog):,} rows, but exog has the shape {np.shape(exog)}. "
            "Give exog one row per observation."
        )
    indexes = [x.index for x in (endog, exog) if isinstance(x, pd.Series | pd.DataFrame)]
    if len(indexes) == 2 and not indexes[0].equals(indexes[1]):
        raise KSSError("endog and exog have different indexes. Align them first.")
    index = indexes[0] if indexes else pd.RangeIndex(len(endog))
    if sparse.issparse(exog):
        matrix = csr(exog).copy()
        matrix.sum_duplicates()
        labels = [f"x{j + 1}" for j in range(matrix.shape[1])]
        variables: dict[str, Variable] = {"exog": Numeric(matrix, labels)}
        empty = Table(pd.DataFrame(index=index))
        return Specification(outcome, (Term(("exog",)),), variables, None), empty

    named = isinstance(exog, pd.DataFrame) or getattr(exog, "name", None) is not None
    frame = pd.DataFrame(exog if named else np.asarray(exog)).set_axis(index)
    terms: list[Term] = []
    variables = {}
    for given, column in frame.items():
        label = str(given) if named else f"x{len(variables) + 1}"
        values = _numbers(label, column)
        if (values == 1).all() and all(term.factors for term in terms):
            terms.append(Term((), constant_label=label if named else "const"))
        elif label in variables:
            raise KSSError(f"exog has several columns named {label!r}. Rename all but one.")
        else:
            terms.append(Term((label,)))
            variables[label] = Numeric(values, [label])
    return Specification(outcome, tuple(terms), variables, None), Table(frame)


def _numbers(name: str, column: pd.Series) -> Array:
    values = as_numbers(column)
    if values is None:
        raise KSSError(
            f"Column {name!r} is not numeric: it has {column.iloc[0]!r}. Convert it to numbers, "
            "or use KSSModel.from_formula, which takes categories."
        )
    return values[:, None]
