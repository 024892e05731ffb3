"""Hints on spellings from Stata, R and fixest that mean something else here, or nothing.

A *factor* is one operand of a formula, such as C(firm) or np.log(x). `spelling_hint` improves the
error about a factor that fails, and `expression_notes` warns of one that runs but may mislead.
"""

import ast
import re
from collections.abc import Iterator

_NAME = r"(`[^`]+`|[^\W\d]\w*)"  # captures a column's name, bare or in backticks
# A pattern of the foreign spelling, and a template of ours. The first pattern that matches counts.
_SPELLINGS = {
    rf"\bi?b(\d+)\.{_NAME}": r"C(\2, Treatment(\1))",
    rf"(?<![\w.])i\.{_NAME}": r"C(\1)",
    rf"(?<![\w.])c\.{_NAME}": r"\1",
    rf"(?<![\w.])(\d+)\.{_NAME}": r"I(\2 == \1)",
    rf"(?<![\w.])[Ll](\d+)\.{_NAME}": r"lag(\2, \1, time=year)",
    rf"(?<![\w.])[Ff](\d+)\.{_NAME}": r"lag(\2, -\1, time=year)",
    rf"(?<![\w.])[Ll]\({_NAME}, *([2-9]|\d\d+)\)": r"lag(\1, \2, time=year)",
    rf"(?<![\w.])[Ff]\({_NAME}, *(\d+)\)": r"lag(\1, -\2, time=year)",
    rf"(?<![\w.])[Dd]\({_NAME}, *(\d+)\)": r"I(\1 - lag(\1, \2, time=year))",
    rf"(?<![\w.])[Ll](?:\.|\(){_NAME}": r"lag(\1, time=year)",
    rf"(?<![\w.])[Ff](?:\.|\(){_NAME}": r"lag(\1, -1, time=year)",
    rf"(?<![\w.])[Dd](?:\.|\(){_NAME}": r"I(\1 - lag(\1, time=year))",
    rf"(?<![\w.])i\({_NAME}, *{_NAME}, *(?:ref *= *)?([^,()]+)\)": r"C(\1, Treatment(\3)):\2",
    rf"(?<![\w.])(?:i|relevel)\({_NAME}, *ref *= *([^,()]+)\)": r"C(\1, Treatment(\2))",
    rf"(?<![\w.])(?:i|interaction)\({_NAME}, *{_NAME}\)": r"C(\1):\2",
    rf"(?<![\w.])(?:i|factor|as\.factor|as_factor)\({_NAME}": r"C(\1)",
    rf"(?<![\w.])ln\({_NAME}": r"np.log(\1)",
    rf"(?<![\w.])(sqrt|log1p)\({_NAME}": r"np.\1(\2)",
    rf"(?<![\w.])asinh\({_NAME}": r"np.arcsinh(\1)",
    rf"(?<![\w.])n?s\({_NAME}": r"cr(\1, df=4, constraints='center')",
    rf"(?<![\w.])offset\({_NAME}": r"I(y - \1) ~ ...",
    r"(?<![\w.])absorb\(": "y ~ x | worker + firm",
    r"(?<![\w.])(?:c|cbind)\(": "compare_outcomes('y + hours ~ ...')",
    r"\^": "** for a power, as in I(age**2)",
}


def spelling_hint(text: str) -> str:
    """A sentence that gives our spelling of a foreign one in `text`; empty if there is none."""
    for pattern, template in _SPELLINGS.items():
        if match := re.search(pattern, text):
            return f"Write {match.expand(template)}."
    return ""


def expression_notes(text: str, tree: ast.expr) -> Iterator[str]:
    """Warnings on a factor, parsed as `tree`, that is valid Python but seldom what was meant."""
    nodes = list(ast.walk(tree))
    if any(isinstance(node, ast.BitXor) for node in nodes):
        yield (
            f"In {text}, ^ is Python's bitwise XOR. Write I(age**2) for a power, or "
            "C(firm):C(year) for the cells of two factors."
        )
    for call in (node for node in nodes if isinstance(node, ast.Call)):
        name = ast.unparse(call.func)
        keywords = {keyword.arg for keyword in call.keywords}
        has_time = "time" in keywords or any(not _is_integer_literal(arg) for arg in call.args[1:])
        shifts_rows = re.search(r"(?:^|\.)(shift|diff|roll|pct_change)$", name)
        if (shifts_rows and "groupby" not in name) or (name == "lag" and not has_time):
            yield (
                f"{text} takes its values from the neighbouring rows of the data, also from "
                "another worker's or across a gap. For a lag within the worker, write lag(x, "
                "time=year)."
            )


def _is_integer_literal(node: ast.expr) -> bool:
    """Whether the node is a whole number, with or without a sign."""
    node = node.operand if isinstance(node, ast.UnaryOp) else node
    return isinstance(node, ast.Constant) and isinstance(node.value, int)
