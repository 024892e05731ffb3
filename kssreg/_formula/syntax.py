"""From the text of a formula to its terms. formulaic does the algebra, on stand-ins for factors."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from formulaic import Formula

from kssreg._formula.expressions import Expression, label_of
from kssreg._formula.hints import expression_notes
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
_SLOPES = re.compile(r"(?P<level>.+?)\[(?:\[(?P<only>.+)\]|(?P<with>.+))\]", re.DOTALL)
_EXAMPLE = "'y ~ C(worker) + C(firm) + x'"


@dataclass(frozen=True)
class Parsed:
    """`names` are the factors that are bare names. `ratios` are those written as a / b."""

    outcomes: list[str]
    terms: list[Term]
    names: list[str]
    notes: list[str]
    ratios: list[tuple[str, str]]


def parse(formula: Any, columns: Sequence[Any], outcomes: int | None = 1) -> Parsed:
    """`outcomes` is 1, or 2 for two or more, or None if any is passed over."""
    if not isinstance(formula, str):
        raise KSSError(f"The formula must be a string, such as {_EXAMPLE}.")
    if "#" in re.sub(QUOTED, "", formula) and not any("#" in str(name) for name in columns):
        raise KSSError(
            f"The formula {formula!r} has Stata's #. Write C(a):C(b) for a#b, and C(a)*C(b) for "
            "a##b."
        )
    *left, right = split(tokens_of(formula), "~")
    parts = split(right, "|")
    if len(left) > 1:
        raise unreadable(formula, "it has several ~, and instruments are not supported")
    if len(parts) > 2 or any("|" in own for own in left):
        raise KSSError(f"The formula {formula!r} has too many bars. Write 'y ~ x | worker + firm'.")
    reader = _Reader(formula, columns)
    found = reader.outcomes(left[0] if left else [], outcomes) if outcomes else []
    used = {name for text in operands([*left, *parts[1:]]) for name in reader.columns_of(text)}
    reader.others = [name for name in columns if isinstance(name, str) and name not in used]
    terms = [Term(tuple(map(reader.factor, own))) for own in reader.expand(parts[0], False)]
    for own in reader.expand(parts[1], True) if parts[1:] else ():
        terms += reader.absorbed(own)
    if any(term.absorbed for term in terms):
        terms = [Term((), True), *(term for term in terms if term.factors)]
    if not terms:
        raise KSSError("The model has no regressors. Add a term or an intercept.")
    return Parsed(found, terms, reader.names, list(dict.fromkeys(reader.notes)), reader.ratios)


def has_dot(formula: Any) -> bool:
    """Whether it stands for every other column."""
    return isinstance(formula, str) and "." in operands(tokens_of(formula))


@dataclass
class _Reader:
    """Collects what one formula has to tell."""

    formula: str
    columns: Sequence[Any]
    others: list[str] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    ratios: list[tuple[str, str]] = field(default_factory=list)

    def _name(self, text: str) -> str | None:
        if re.fullmatch(r"`[^`]*`", text):
            return text[1:-1]
        return text if text.isidentifier() or (text in self.columns and "(" not in text) else None

    def _key(self, text: str) -> str:
        """One spelling for each factor."""
        name = self._name(text)
        return label_of(text) if name is None else name if name.isidentifier() else f"`{name}`"

    def _expression(self, text: str) -> str:
        """Its label."""
        text = text[1:-1] if re.fullmatch(r"\{.*\}", text, re.DOTALL) else text
        if "#" in re.sub(QUOTED, "", text):
            raise unreadable(self.formula, f"{text} has a # and is no column")
        tree, label = Expression.of(text, self.columns).tree, label_of(text)
        self.notes += expression_notes(label, tree)
        return label

    def columns_of(self, text: str) -> set[str]:
        name = self._name(text)
        return (
            {name} if name is not None else set(re.findall(r"[^\W\d][\w.]*|(?<=`)[^`]+(?=`)", text))
        )

    def factor(self, text: str) -> str:
        if (name := self._name(text)) is not None:
            self.names.append(name)
            return name
        slopes = _SLOPES.fullmatch(text)
        if slopes and {slopes["level"], slopes["with"] or slopes["only"]} <= set(self.columns):
            level, slope = slopes["level"], slopes["with"] or slopes["only"]
            raise KSSError(
                f"{text} goes right of the bar. Left of it, write C({level}) + C({level}):{slope}."
            )
        return self._expression(text)

    def _category(self, text: str) -> str:
        if (name := self._name(text)) is not None:
            return f"C({name})" if name.isidentifier() else f"C(`{name}`)"
        label = self._expression(text)
        return label if label.startswith("C(") else f"C({label})"

    def absorbed(self, texts: tuple[str, ...]) -> list[Term]:
        """A term right of the bar, with the slopes of fixest's firm[x] and firm[[x]]."""
        levels, slopes, has_intercepts = [], [], bool(texts)
        for text in texts:
            found = None if self._name(text) else _SLOPES.fullmatch(text)
            if found and found["level"].strip("`") in self.columns:
                text, has_intercepts = found["level"], has_intercepts and not found["only"]
                slopes += re.split(r",(?![^(]*\))", found["with"] or found["only"])
            levels.append(text)
        bare = [text for text in levels if self._name(text)]
        if bare and any(text.startswith("C(") for text in levels):
            others = ":".join(text for text in levels if text not in bare)
            self.notes.append(
                f"Right of the bar every name is a category, so {':'.join(levels)} has an effect "
                f"for each value of {bare[0]}. For slopes, write {others}:{bare[0]} left of the "
                "bar."
            )
        factors = tuple(map(self._category, levels))
        return [Term(factors, True)] * has_intercepts + [
            Term((*factors, self.factor(slope.strip()))) for slope in slopes
        ]

    def outcomes(self, tokens: list[Token], least: int) -> list[str]:
        while len(tokens) == 1 and isinstance(tokens[0], list):
            tokens = tokens[0]
        said, text = len(self.notes), text_of(tokens)[1:-1].replace("^", "**")
        try:
            terms = [own for own in self.expand(tokens, False) if own]
        except KSSError:
            terms = []
        del self.notes[said:]
        self.ratios.clear()
        is_plain = all(len(own) == 1 for own in terms)
        if least > 1 and not (len(terms) > 1 and is_plain and len(tokens) == 2 * len(terms) - 1):
            raise KSSError(
                f"The formula {self.formula!r} needs two or more outcomes left of '~', as in "
                "'y + hours ~ x | worker + firm'."
            )
        if least == 1 and not (len(terms) == 1 and is_plain):
            advice = f" For arithmetic, write I({text})" if len(tokens) > 1 else ""
            advice += (
                "; for several outcomes, use compare_outcomes."
                if "+" in tokens
                else "." * bool(advice)
            )
            raise KSSError(
                f"The formula {self.formula!r} needs one outcome left of '~', as in "
                f"{_EXAMPLE}.{advice}"
            )
        if least == 1 and len(tokens) > 1:
            self.notes.append(
                f"The outcome is {terms[0][0]}, not {text}. For arithmetic, write I({text})."
            )
        return [self.factor(own[0]) for own in terms]

    def expand(self, tokens: list[Token], is_barred: bool) -> list[tuple[str, ...]]:
        """The terms, each as its operands. The intercept has none."""
        known: dict[str, str] = {}
        algebra = self._algebra(tokens, is_barred, known)
        texts = {stand_in: text for text, stand_in in known.items()}
        try:
            terms = [[f.expr for f in term.factors] for term in Formula(algebra, _ordering="none")]
        except Exception as error:  # formulaic raises several kinds for misplaced operators
            raise unreadable(self.formula, "an operator is missing or out of place") from error
        for number in (factor for term in terms for factor in term if factor not in (*texts, "1")):
            raise KSSError(
                f"The formula has the number {number} as a factor. Write I({number} * x)."
            )
        return [tuple(texts[factor] for factor in term if factor != "1") for term in terms]

    def _algebra(self, tokens: list[Token], is_barred: bool, known: dict[str, str]) -> str:
        out: list[str] = []
        for before, token, after in zip([None, *tokens], tokens, [*tokens[1:], None], strict=False):
            if token in ("|", "~"):
                raise unreadable(
                    self.formula, f"{token} is in parentheses, and effects go right of one bar"
                )
            if isinstance(token, str):
                self._heed(before, token, after)
                if token == "^" and is_barred and not _power(after):
                    out.append(":")
                elif token not in ("^", "**"):
                    out.append(token)
                elif not out or isinstance(before, str) or not _power(after):
                    raise KSSError(
                        f"In {self.formula!r}, {token} must have terms before it and a whole "
                        "number after it. For the cells of two factors, write C(firm):C(year); for "
                        "a power, I(x**0.5)."
                    )
            elif before in ("^", "**") and (power := _power(token)):
                # As a sum, so that the terms come in statsmodels' order.
                products = [out[-1]]
                for _ in range(min(power, len(known)) - 1):
                    products.append(f"{out[-1]}:({products[-1]})")
                out[-1] = f"({' + '.join(products)})"
            elif isinstance(token, list):
                out.append(f"({self._algebra(token, is_barred, known)})")
            elif _NUMBER.fullmatch(token.text):
                out.append(token.text)
            else:
                texts = [f"`{name}`" for name in self.others] if token.text == "." else [token.text]
                own = [known.setdefault(self._key(text), f"v{len(known)}") for text in texts]
                out.append(f"({' + '.join(own)})")
        return " ".join(out)

    def _heed(self, before: Token | None, operator: str, after: Token | None) -> None:
        """Note arithmetic that the formula's algebra reads otherwise."""
        if not isinstance(after, Operand):
            return
        if (
            operator in ("^", "**")
            and _power(after) > 1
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
            everything = list(map(self._key, operands(tokens_of(self.formula))))
            if everything.count(self._key(after.text)) == 1 and "." not in everything:
                self.notes.append(
                    f"In a formula, - removes a term, and {after.text} is not one. For a "
                    f"difference, write I(x - {after.text})."
                )


def _power(token: Token | None) -> int:
    return (
        int(token.text)
        if isinstance(token, Operand) and re.fullmatch("[0-9]{1,9}", token.text)
        else 0
    )
