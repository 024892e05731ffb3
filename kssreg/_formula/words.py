"""Find which columns of a source, such as a file, a formula and its options use.

They are found from *words*, the pieces of text that could be names, and not by parsing: that needs
the columns' names, and the header of a text file is itself found by the words that it has.

A `Source` has its columns' `names`, and a `label` for messages. `eval_env` says where the user's
own variables are, as in statsmodels. `QUOTED` matches a string or a name in backticks, and Q("a b")
is patsy's way to quote a name.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from kssreg._data.reader.source import Source
from kssreg._formula.scope import caller_scope
from kssreg._formula.syntax import has_dot
from kssreg._formula.tokens import QUOTED
from kssreg.errors import KSSError

# A name, which may have dots; `call` matches if it is that of a function or of a keyword argument.
_NAME = re.compile(r"(?P<name>[^\W\d][\w.]*)(?P<call>\s*(\(|=(?!=)))?")
# Names that mean something else unless a column is spelt exactly so.
_RESERVED = {"np", "pd", "True", "False", "None", "Sum", "Poly", "Helmert", "Diff", "contr"}
_UNITS = ("observation", "match")  # the values of leave_out= that are never columns


@dataclass(frozen=True)
class Words:
    """What could be the names of columns.

    Attributes
    ----------
    exact : frozenset of str
        All the words.
    loose : frozenset of str
        Those that may also stand for a column in another case or spacing.
    has_dot : bool
        Whether a formula has the operand ".", which stands for all other columns.
    """

    exact: frozenset[str]
    loose: frozenset[str]
    has_dot: bool

    @classmethod
    def of(
        cls, formula: str, expressions: Iterable[str], names: Iterable[str], eval_env: Any
    ) -> "Words":
        """The words of a formula and of further `expressions`, and the `names` themselves.

        A variable that `eval_env` has is not loose, as a column like it must not hide it.
        """
        text = " ; ".join([str(formula), *expressions])
        loose, exact = set(names) - set(_UNITS), set[str]()
        for match in re.finditer(QUOTED, text):
            is_name = match[0].startswith("`") or re.search(r"\bQ\(\s*$", text[: match.start()])
            (loose if is_name else exact).add(match[0][1:-1])
        variables = caller_scope(text, eval_env)
        for match in _NAME.finditer(re.sub(QUOTED, " ", text)):
            parts = match["name"].split(".")
            # a.b.c gives a, a.b and a.b.c; but not the last if it is called or is a keyword.
            for end in range(1, len(parts) + (not match["call"])):
                word = ".".join(parts[:end])
                (exact if word in variables or word in _RESERVED else loose).add(word)
        return cls(frozenset(exact | loose), frozenset(loose), has_dot(formula))

    def columns_of(self, source: Source) -> list[str]:
        """The columns in use. If there are none, the first stands in, to count the rows."""
        in_use = [name for name in source.names if self.has_dot or name in self.exact]
        if not source.names:
            raise KSSError(f"{source.label} has no columns. Check it.")
        return in_use or source.names[:1]
