"""Spellings from Stata, R and fixest that mean something else here, or nothing."""

import ast
import re
from collections.abc import Iterator

_NAME = r"(`[^`]+`|[^\W\d]\w*)"
_SPELLINGS = {
    rf"\bi?b(\d+)\.{_NAME}": r"C(\2, Treatment(\1))",
    rf"(?<![\w.])i\.{_NAME}": r"C(\1)",
    rf"(?<![\w.])c\.{_NAME}": r"\1",
    rf"(?<![\w.])(\d+)\.{_NAME}": r"I(\2 == \1)",
    rf"(?<![\w.])[Ll](\d+)\.{_NAME}": r"lag(\2, \1, time=year)",
    rf"(?<![\w.])[Ll](?:\.|\(){_NAME}": r"lag(\1, time=year)",
    rf"(?<![\w.])[Ff](?:\d*\.|\(){_NAME}": r"lag(\1, -1, time=year)",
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
    """The end of the message about a factor that fails; empty if it is no known habit."""
    for habit, ours in _SPELLINGS.items():
        if found := re.search(habit, text):
            return f"Write {found.expand(ours)}."
    return ""


def expression_notes(text: str, tree: ast.expr) -> Iterator[str]:
    """What is valid Python, and seldom what was meant."""
    nodes = list(ast.walk(tree))
    if any(isinstance(node, ast.BitXor) for node in nodes):
        yield (
            f"In {text}, ^ is Python's bitwise XOR. Write I(age**2) for a power, or "
            "C(firm):C(year) for the cells of two factors."
        )
    for call in (node for node in nodes if isinstance(node, ast.Call)):
        name, given = ast.unparse(call.func), {word.arg for word in call.keywords}
        is_timed = "time" in given or any(not _is_number(arg) for arg in call.args[1:])
        shifts = re.search(r"(?:^|\.)(shift|diff|roll|pct_change)$", name) and "groupby" not in name
        if shifts or (name == "lag" and not is_timed):
            yield (
                f"{text} takes its values from the neighbouring rows of the data, also from "
                "another worker's or across a gap. For a lag within the worker, write lag(x, "
                "time=year)."
            )


def _is_number(node: ast.expr) -> bool:
    node = node.operand if isinstance(node, ast.UnaryOp) else node
    return isinstance(node, ast.Constant) and isinstance(node.value, int)
