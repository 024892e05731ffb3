"""Parse the Python expressions in a formula, such as np.log(wage), whatever columns are named.

A column's name may be no Python name (`hourly wage` in backticks, or log.wage), a keyword (class),
or the name of a function that the expression calls (C). Such a column is replaced by an *alias*: a
valid name that is otherwise unused.

A *stateful transform*, such as center(x), is fitted to the data. Its state is stored under the text
of its call, in saved results too, so the spelling of calls and aliases must not change.

A *factor* is one operand of a formula. `QUOTED` matches a string in quotes or a name in backticks,
and `spelling_hint` translates a spelling from Stata or R, for an error message.
"""

import ast
import keyword
import re
import warnings
from collections.abc import Container
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from patsy import EvalFactor, PatsyError

from kssreg._formula.hints import spelling_hint
from kssreg._formula.tokens import QUOTED
from kssreg.errors import KSSError

# Quoted text, or a dotted `name`; `call` matches if a parenthesis follows the name.
_QUOTED_OR_NAME = re.compile(
    QUOTED + r"|(?<![\w.])(?P<name>[^\W\d]\w*(?:\.\w+)*)(?=(?P<call>\s*\()?)"
)


@dataclass(frozen=True, eq=False)
class Expression:
    """One factor of a formula, as valid Python.

    Attributes
    ----------
    code : str
        The text, with aliases in place.
    tree : ast.expr
        The syntax tree of `code`.
    aliases : dict
        The column's name for each alias.
    functions : frozenset of str
        The names that mean a function (or np) here, even if a column has the same name.
    """

    code: str
    tree: ast.expr
    aliases: dict[str, str]
    functions: frozenset[str]

    @classmethod
    def of(cls, text: str, columns: Container[str]) -> "Expression":
        """Parse `text`, given the names of the data's columns; raise if it is no expression."""
        called = [m["name"] for m in _QUOTED_OR_NAME.finditer(text) if m["name"] and m["call"]]
        functions = {"C", *(name for name in called if "." not in name)}
        if any(name.startswith("np.") and hasattr(np, name[3:]) for name in called):
            functions.add("np")
        # A keyword, such as "in", is taken for a column only if the text does not parse otherwise.
        for alias_keywords in (False, True):
            code, aliases = _with_aliases(text, columns, functions, alias_keywords)
            with (
                suppress(SyntaxError, ValueError, RecursionError, MemoryError),
                warnings.catch_warnings(),
            ):
                warnings.simplefilter("ignore")
                return cls(code, ast.parse(code, mode="eval").body, aliases, frozenset(functions))
        raise KSSError(
            f"{text} is neither a column nor a Python expression. "
            + (spelling_hint(text) or "Put + between terms, and unusual column names in backticks.")
        )

    @property
    def names(self) -> set[str]:
        """The names that the expression reads, functions aside, with aliases undone."""
        identifiers = (node.id for node in ast.walk(self.tree) if isinstance(node, ast.Name))
        return {self.aliases.get(name, name) for name in identifiers if name not in self.functions}

    @property
    def fast_code(self) -> str:
        """`code` with cubes and fourth powers written as products and squares.

        These take a fiftieth of the time on negative numbers. Code that calls anything but I()
        stays as written, since a transform's state is stored under its spelling.
        """
        calls = {ast.unparse(n.func) for n in ast.walk(self.tree) if isinstance(n, ast.Call)}
        if "**" not in self.code or calls - {"I"}:
            return self.code
        return ast.unparse(_PowersAsProducts().visit(ast.parse(self.code, mode="eval")))


class _PowersAsProducts(ast.NodeTransformer):
    """Rewrites x**3 as x**2 * x, and x**4 as (x**2)**2."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        power = ast.unparse(node.right) if isinstance(node.op, ast.Pow) else ""
        if power not in ("3", "4"):
            return self.generic_visit(node)
        square = ast.BinOp(node.left, ast.Pow(), ast.Constant(2))
        if power == "3":
            return ast.BinOp(square, ast.Mult(), node.left)
        return ast.BinOp(square, ast.Pow(), ast.Constant(2))


def _with_aliases(
    text: str, columns: Container[str], functions: set[str], alias_keywords: bool
) -> tuple[str, dict[str, str]]:
    """The text with an alias for each column that needs one, and each alias's column."""
    aliases: dict[str, str] = {}

    def python_name(column: str) -> str:
        if column.isidentifier() and not (keyword.iskeyword(column) or column in functions):
            return column
        # Saved results know a transform's state by this spelling.
        alias = re.sub(r"^(?=\d)|^$", "_", re.sub(r"\W", "_", column))
        while (
            keyword.iskeyword(alias)
            or alias in functions
            or alias in columns
            or aliases.get(alias, column) != column
        ):
            alias += "_"
        aliases[alias] = column
        return alias

    def substitute(match: re.Match[str]) -> str:
        if match[0].startswith("`"):
            return python_name(match[0][1:-1])
        # In a.b.c the longest prefix that is a column counts, and attributes follow it. The last
        # part of a call is a function or method, never a column.
        parts = match["name"].split(".") if match["name"] else []
        longest = len(parts) - 1 if match["call"] else len(parts)
        for end in range(longest, 0, -1):
            name = ".".join(parts[:end])
            is_numpy = match["call"] and name == "np" and name in functions
            if name in columns and not is_numpy and (alias_keywords or not keyword.iskeyword(name)):
                return ".".join([python_name(name), *parts[end:]])
        return match[0]

    code = _QUOTED_OR_NAME.sub(substitute, text).strip().replace("\n", " ")
    return code, aliases


def label_of(text: str) -> str:
    """An expression spaced as in statsmodels' labels; unchanged if patsy cannot read it."""
    backticked: list[str] = []

    def placeholder(match: re.Match[str]) -> str:
        """Stand in for a name in backticks, which patsy does not know."""
        if not match[0].startswith("`"):
            return match[0]
        backticked.append(match[0])
        return f"_quoted{len(backticked) - 1}_"

    try:
        spaced = str(EvalFactor(re.sub(QUOTED, placeholder, text)).name())
    except (PatsyError, SyntaxError, AssertionError):
        return text
    if not backticked:
        return spaced
    return re.sub(r"_quoted(\d+)_", lambda match: backticked[int(match[1])], spaced)
