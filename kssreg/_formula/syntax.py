"""Parse the text of a formula into its outcomes and terms, without reading any values.

A formula is "outcome ~ terms | absorbed terms". A *term* is a product of *factors*, and each factor
is an *operand* of the text: a name or a Python expression. Right of the *bar*, `|`, every name is a
category, and fixest's firm^year and firm[x] are understood. A *token* is an operator (a str), an
`Operand`, or a group in parentheses (a list of tokens).

formulaic does the algebra that expands a*b into a + b + a:b. It sees only *stand-ins* v0, v1, ...
for the operands, so that it never has to read a column's name or an expression.

A *bare name* is an operand that is a name alone, not an expression. An *absorbed* term is fitted,
but its coefficients are not listed. `split` cuts tokens at an operator, `operands` lists their
operands' texts, and `label_of` spaces an expression as statsmodels' labels do.

`exponent` gives the whole number that a token is, or else 0. `unreadable` and `too_large` return
errors to raise. A `Term` with no factors is the intercept.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from formulaic import Formula

from kssreg._formula.expressions import Expression, label_of
from kssreg._formula.hints import expression_notes
from kssreg._formula.size import exponent, require_few_terms, too_large
from kssreg._formula.term import Term
from kssreg._formula.tokens import (
    QUOTED,
    Operand,
    Token,
    operands,
    split,
    text_of,
    tokens_of,
    unreadable,
)
from kssreg.errors import KSSError

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
# fixest's level[with], for intercepts and slopes, and level[[only]], for slopes alone.
_SLOPES = re.compile(r"(?P<level>.+?)\[(?:\[(?P<only>.+)\]|(?P<with>.+))\]", re.DOTALL)
_LONGEST_POWER = 20_000  # characters of a power written out, which powers of powers multiply
_EXAMPLE = "'y ~ C(worker) + C(firm) + x'"


@dataclass(frozen=True)
class Parsed:
    """A formula, parsed.

    Attributes
    ----------
    outcomes : list of str
        The factors left of the ~.
    terms : list of Term
        The terms right of the ~, expanded, with any intercept.
    names : list of str
        The factors, outcomes included, that are bare names rather than expressions.
    notes : list of str
        Warnings that the text may not mean what its writer meant.
    ratios : list of (str, str)
        The pairs of factors written as a / b, which deserve a warning if both prove numeric.
    """

    outcomes: list[str]
    terms: list[Term]
    names: list[str]
    notes: list[str]
    ratios: list[tuple[str, str]]


def parse(formula: Any, columns: Sequence[Any], outcomes: Literal[1, 2] | None = 1) -> Parsed:
    """Parse a formula, given the names of the data's columns.

    `outcomes` is 1 to require exactly one outcome, 2 to require two or more, and None to ignore
    whatever is left of the ~, which may then be absent.
    """
    if not isinstance(formula, str):
        raise KSSError(f"The formula must be a string, such as {_EXAMPLE}.")
    if "#" in re.sub(QUOTED, "", formula) and not any("#" in str(name) for name in columns):
        raise KSSError(
            f"The formula {formula!r} has Stata's #. Write C(a):C(b) for a#b, and C(a)*C(b) for "
            "a##b."
        )
    *left_sides, right_side = split(tokens_of(formula), "~")
    regressors, *after_bars = split(right_side, "|")
    has_brackets = any(text.startswith("[") and "~" in text for text in operands(right_side))
    if len(left_sides) > 1 or has_brackets:
        raise KSSError(
            f"The formula {formula!r} has several ~. For instruments, use "
            "kssreg.JIVEModel.from_formula."
        )
    if len(after_bars) > 1 or any("|" in tokens for tokens in left_sides):
        raise KSSError(f"The formula {formula!r} has too many bars. Write 'y ~ x | worker + firm'.")
    reader = _Reader(formula, columns)
    outcome_tokens = left_sides[0] if left_sides else []
    outcome_factors = reader.outcomes(outcome_tokens, outcomes) if outcomes else []
    used = {
        name for text in operands([*left_sides, *after_bars]) for name in reader.columns_of(text)
    }
    reader.dot_columns = [name for name in columns if isinstance(name, str) and name not in used]
    terms = [
        Term(tuple(map(reader.factor, texts)))
        for texts in reader.expand(regressors, is_after_bar=False)
    ]
    if after_bars:
        for texts in reader.expand(after_bars[0], is_after_bar=True):
            terms += reader.absorbed(texts)
    if any(term.absorbed for term in terms):  # they span the intercept, so it is absorbed too
        terms = [Term((), absorbed=True), *(term for term in terms if term.factors)]
    if not terms:
        raise KSSError("The model has no regressors. Add a term or an intercept.")
    return Parsed(
        outcomes=outcome_factors,
        terms=terms,
        names=reader.names,
        notes=list(dict.fromkeys(reader.notes)),
        ratios=reader.ratios,
    )


def has_dot(formula: Any) -> bool:
    """Whether the formula has the operand ".", which stands for all the other columns."""
    return isinstance(formula, str) and "." in operands(tokens_of(formula))


@dataclass
class _Reader:
    """Reads the parts of one formula, and collects what `Parsed` reports besides the terms.

    Attributes
    ----------
    formula : str
        The whole text.
    columns : sequence
        The names of the data's columns.
    dot_columns : list of str
        The columns that "." stands for: all but those in the outcome or right of the bar.
    names, notes, ratios : list
        The bare names, warnings and pairs a / b that have been met so far.
    """

    formula: str
    columns: Sequence[Any]
    dot_columns: list[str] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    ratios: list[tuple[str, str]] = field(default_factory=list)

    def _bare_name(self, text: str) -> str | None:
        """The name that an operand is, without backticks; None if it is an expression."""
        if re.fullmatch(r"`[^`]*`", text):
            return text[1:-1]
        return text if text.isidentifier() or (text in self.columns and "(" not in text) else None

    def _key(self, text: str) -> str:
        """The canonical spelling of an operand, so that two spellings get one stand-in."""
        name = self._bare_name(text)
        if name is None:
            return label_of(text)
        return name if name.isidentifier() else f"`{name}`"

    def _expression_label(self, text: str) -> str:
        """Check an expression, which may be in braces, note any doubts, and return its label."""
        text = text[1:-1] if re.fullmatch(r"\{.*\}", text, re.DOTALL) else text
        if "#" in re.sub(QUOTED, "", text):
            raise unreadable(self.formula, f"{text} has a # and is no column")
        tree = Expression.of(text, self.columns).tree
        label = label_of(text)
        self.notes += expression_notes(label, tree)
        return label

    def columns_of(self, text: str) -> set[str]:
        """The words of an operand that may be names of columns."""
        if (name := self._bare_name(text)) is not None:
            return {name}
        return set(re.findall(r"[^\W\d][\w.]*|(?<=`)[^`]+(?=`)", text))

    def factor(self, text: str) -> str:
        """The factor of an operand that is taken as written, as one left of the bar is."""
        if (name := self._bare_name(text)) is not None:
            self.names.append(name)
            return name
        slopes = _SLOPES.fullmatch(text)
        if slopes and {slopes["level"], slopes["with"] or slopes["only"]} <= set(self.columns):
            level, slope = slopes["level"], slopes["with"] or slopes["only"]
            raise KSSError(
                f"{text} goes right of the bar. Left of it, write C({level}) + C({level}):{slope}."
            )
        return self._expression_label(text)

    def _category(self, text: str) -> str:
        """The factor of an operand right of the bar: the operand in C(), unless it is already."""
        if (name := self._bare_name(text)) is not None:
            return f"C({name})" if name.isidentifier() else f"C(`{name}`)"
        label = self._expression_label(text)
        return label if label.startswith("C(") else f"C({label})"

    def absorbed(self, texts: tuple[str, ...]) -> list[Term]:
        """The terms for one product of operands right of the bar.

        These are the absorbed term itself, and an ordinary term for each slope in fixest's
        firm[x, z]. firm[[x]] has the slopes alone, and the intercept gives no term.
        """
        categories, slopes = [], []
        has_intercepts = bool(texts)
        for text in texts:
            match = None if self._bare_name(text) else _SLOPES.fullmatch(text)
            if match and match["level"].strip("`") in self.columns:
                categories.append(match["level"])
                if match["only"]:
                    has_intercepts = False
                # Split at the commas that are outside parentheses.
                slopes += re.split(r",(?![^(]*\))", match["with"] or match["only"])
            else:
                categories.append(text)
        bare = [text for text in categories if self._bare_name(text)]
        if bare and any(text.startswith("C(") for text in categories):
            others = ":".join(text for text in categories if text not in bare)
            self.notes.append(
                f"Right of the bar every name is a category, so {':'.join(categories)} has an "
                f"effect for each value of {bare[0]}. For slopes, write {others}:{bare[0]} left of "
                "the bar."
            )
        factors = tuple(map(self._category, categories))
        terms = [Term(factors, absorbed=True)] if has_intercepts else []
        return terms + [Term((*factors, self.factor(slope.strip()))) for slope in slopes]

    def outcomes(self, tokens: list[Token], least: Literal[1, 2]) -> list[str]:
        """The factors left of the ~: exactly one if `least` is 1, or else a sum of several."""
        while len(tokens) == 1 and isinstance(tokens[0], list):
            tokens = tokens[0]
        text = text_of(tokens)[1:-1].replace("^", "**")
        n_notes = len(self.notes)
        try:
            terms = [texts for texts in self.expand(tokens, is_after_bar=False) if texts]
        except KSSError:
            terms = []  # refused below, with a message about outcomes
        # What `expand` noted is advice on regressors, and does not suit an outcome.
        del self.notes[n_notes:]
        self.ratios.clear()
        has_no_products = all(len(texts) == 1 for texts in terms)
        is_sum = len(terms) > 1 and has_no_products and len(tokens) == 2 * len(terms) - 1
        if least > 1 and not is_sum:
            raise KSSError(
                f"The formula {self.formula!r} needs two or more outcomes left of '~', as in "
                "'y + hours ~ x | worker + firm'."
            )
        if least == 1 and not (len(terms) == 1 and has_no_products):
            advice = f" For arithmetic, write I({text})" if len(tokens) > 1 else ""
            if "+" in tokens:
                advice += "; for several outcomes, use compare_outcomes."
            elif advice:
                advice += "."
            raise KSSError(
                f"The formula {self.formula!r} needs one outcome left of '~', as in "
                f"{_EXAMPLE}.{advice}"
            )
        if least == 1 and len(tokens) > 1:
            self.notes.append(
                f"The outcome is {terms[0][0]}, not {text}. For arithmetic, write I({text})."
            )
        return [self.factor(texts[0]) for texts in terms]

    def expand(self, tokens: list[Token], is_after_bar: bool) -> list[tuple[str, ...]]:
        """Expand tokens into terms, each as the texts of its operands; () is the intercept."""
        require_few_terms(tokens, self.dot_columns)
        stand_ins: dict[str, str] = {}
        algebra = self._algebra(tokens, is_after_bar, stand_ins)
        texts = {stand_in: text for text, stand_in in stand_ins.items()}
        try:
            terms = [[f.expr for f in term.factors] for term in Formula(algebra, _ordering="none")]
        except Exception as error:  # formulaic raises several kinds for misplaced operators
            raise unreadable(self.formula, "an operator is missing or out of place") from error
        numbers = [factor for term in terms for factor in term if factor not in (*texts, "1")]
        if numbers:
            raise KSSError(
                f"The formula has the number {numbers[0]} as a factor. Write I({numbers[0]} * x)."
            )
        return [tuple(texts[factor] for factor in term if factor != "1") for term in terms]

    def _algebra(self, tokens: list[Token], is_after_bar: bool, stand_ins: dict[str, str]) -> str:
        """The tokens as a formula for formulaic, with a stand-in for each operand.

        `stand_ins` maps the operands' canonical spellings to their stand-ins, and gains new ones.
        """
        words: list[str] = []
        for before, token, after in zip([None, *tokens], tokens, [*tokens[1:], None], strict=False):
            if token in ("|", "~"):
                raise unreadable(
                    self.formula, f"{token} is in parentheses, and effects go right of one bar"
                )
            if isinstance(token, str):
                self._note_arithmetic(before, token, after)
                if token == "^" and is_after_bar and not exponent(after):
                    words.append(":")  # fixest's firm^year
                elif token not in ("^", "**"):
                    words.append(token)
                elif not words or isinstance(before, str) or not exponent(after):
                    raise KSSError(
                        f"In {self.formula!r}, {token} must have terms before it and a whole "
                        "number after it. For the cells of two factors, write C(firm):C(year); for "
                        "a power, I(x**0.5)."
                    )
            elif before in ("^", "**") and (power := exponent(token)):
                # Write t**3 as t + t:t + t:t:t, so that the terms come in statsmodels' order. A
                # power beyond the number of operands adds nothing.
                products = [words[-1]]
                for _ in range(min(power, len(set(re.findall(r"v\d+", words[-1])))) - 1):
                    products.append(f"{words[-1]}:({products[-1]})")
                    if sum(map(len, products)) > _LONGEST_POWER:
                        raise too_large()
                words[-1] = f"({' + '.join(products)})"
            elif isinstance(token, list):
                words.append(f"({self._algebra(token, is_after_bar, stand_ins)})")
            elif _NUMBER.fullmatch(token.text):
                words.append(token.text)
            else:
                texts = (
                    [f"`{name}`" for name in self.dot_columns]
                    if token.text == "."
                    else [token.text]
                )
                summands = [
                    stand_ins.setdefault(self._key(text), f"v{len(stand_ins)}") for text in texts
                ]
                words.append(f"({' + '.join(summands)})")
        return " ".join(words)

    def _note_arithmetic(self, before: Token | None, operator: str, after: Token | None) -> None:
        """Note an operator that looks like arithmetic, which a formula reads otherwise."""
        if not isinstance(after, Operand):
            return
        if (
            operator in ("^", "**")
            and exponent(after) > 1
            and before
            and len(operands([before])) == 1
        ):
            base = text_of(before)
            self.notes.append(
                f"In a formula, {base}{operator}{after.text} is just {base}. For the power, write "
                f"I({base}**{after.text})."
            )
        elif operator in ("*", ":") and before == after and not _NUMBER.fullmatch(after.text):
            self.notes.append(
                f"In a formula, {after.text}{operator}{after.text} is just {after.text}. For the "
                f"square, write I({after.text}**2)."
            )
        elif operator == "/" and isinstance(before, Operand):
            self.ratios.append(
                (self._key(before.text).strip("`"), self._key(after.text).strip("`"))
            )
        elif operator == "-" and not _NUMBER.fullmatch(after.text):
            all_operands = list(map(self._key, operands(tokens_of(self.formula))))
            if all_operands.count(self._key(after.text)) == 1 and "." not in all_operands:
                self.notes.append(
                    f"In a formula, - removes a term, and {after.text} is not one. For a "
                    f"difference, write I(x - {after.text})."
                )
