"""The Python expressions in a formula, in which a column may have any name."""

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

_PIECE = re.compile(QUOTED + r"|(?<![\w.])(?P<name>[^\W\d]\w*(?:\.\w+)*)(?=(?P<call>\s*\()?)")


@dataclass(frozen=True, eq=False)
class Expression:
    """`code` has `aliases` for the columns that Python could not name. `functions` are names that
    it calls, whatever the columns are called."""

    code: str
    tree: ast.expr
    aliases: dict[str, str]
    functions: frozenset[str]

    @classmethod
    def of(cls, text: str, columns: Container[str]) -> "Expression":
        called = [m["name"] for m in _PIECE.finditer(text) if m["name"] and m["call"]]
        functions = {"C", *(name for name in called if "." not in name)}
        functions |= {"np" for name in called if name.startswith("np.") and hasattr(np, name[3:])}
        for with_keywords in (False, True):
            aliases: dict[str, str] = {}
            code = _aliased(text, columns, functions, with_keywords, aliases)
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
        found = (node.id for node in ast.walk(self.tree) if isinstance(node, ast.Name))
        return {self.aliases.get(name, name) for name in found if name not in self.functions}

    @property
    def quick_code(self) -> str:
        """With cubes and fourth powers as products, which take a fiftieth of the time on negative
        numbers. Calls are left as written, since a transform's state is known by its spelling."""
        calls = {ast.unparse(n.func) for n in ast.walk(self.tree) if isinstance(n, ast.Call)}
        if "**" not in self.code or calls - {"I"}:
            return self.code
        return ast.unparse(_Products().visit(ast.parse(self.code, mode="eval")))


class _Products(ast.NodeTransformer):
    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        power = ast.unparse(node.right) if isinstance(node.op, ast.Pow) else ""
        if power not in ("3", "4"):
            return self.generic_visit(node)
        square = ast.BinOp(node.left, ast.Pow(), ast.Constant(2))
        if power == "3":
            return ast.BinOp(square, ast.Mult(), node.left)
        return ast.BinOp(square, ast.Pow(), ast.Constant(2))


def _aliased(
    text: str,
    columns: Container[str],
    functions: set[str],
    with_keywords: bool,
    aliases: dict[str, str],
) -> str:
    def alias(name: str) -> str:
        if name.isidentifier() and not (keyword.iskeyword(name) or name in functions):
            return name
        # Saved results know a transform's state by this spelling.
        own = re.sub(r"^(?=\d)|^$", "_", re.sub(r"\W", "_", name))
        while (
            keyword.iskeyword(own)
            or own in functions
            or own in columns
            or aliases.get(own, name) != name
        ):
            own += "_"
        aliases[own] = name
        return own

    def replaced(found: re.Match[str]) -> str:
        if found[0].startswith("`"):
            return alias(found[0][1:-1])
        parts = found["name"].split(".") if found["name"] else []
        for end in range(len(parts) - bool(found["call"]), 0, -1):
            name = ".".join(parts[:end])
            is_call = found["call"] and name == "np" and name in functions
            if name in columns and not is_call and (with_keywords or not keyword.iskeyword(name)):
                return ".".join([alias(name), *parts[end:]])
        return found[0]

    return _PIECE.sub(replaced, text).strip().replace("\n", " ")


def label_of(text: str) -> str:
    """With statsmodels' spacing."""
    quoted: list[str] = []

    def hidden(found: re.Match[str]) -> str:
        if not found[0].startswith("`"):
            return found[0]
        quoted.append(found[0])
        return f"_quoted{len(quoted) - 1}_"

    try:
        spaced = str(EvalFactor(re.sub(QUOTED, hidden, text)).name())
    except (PatsyError, SyntaxError, AssertionError):
        return text
    return (
        re.sub(r"_quoted(\d+)_", lambda found: quoted[int(found[1])], spaced) if quoted else spaced
    )
