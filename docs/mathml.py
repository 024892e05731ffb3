"""A MkDocs hook that sets formulas in plain HTML, which needs no script, network or special font.

LaTeX is first read into MathML. Browsers can draw that, but they take the places of subscripts from
a mathematical font, and misplace them on a machine that has none. So each element is turned into
spans, which `math.css` lays out. A formula with a rarer element, such as a matrix, stays MathML.
"""

import html
import re
from xml.etree import ElementTree

from latex2mathml.converter import convert

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_RELATIONS = set("=<>≤≥≈≠∼∈→")
_SIGNS = set("+−±×·⋅∘")  # spaced between two operands, and not before a single one
_LARGE = set("∑∏")
_OPENING = set("([{⟨,")
_ACCENTS = {
    "^": "ˆ",
    "~": "˜",
    "¯": "¯",
    "―": "¯",
    "˙": "˙",
}  # each at the height of a small letter
_SHORT_LETTERS = set("acegmnopqrsuvwxyzαγεηικμνπρστυχω")


class _Unsupported(Exception):
    """An element that has no layout here."""


def _span(kind, content):
    return f'<span class="{kind}">{content}</span>'


def _text(element):
    return "".join(element.itertext())


def _row(elements):
    parts, before = [], ""
    for element in elements:
        text, part = _text(element), _html(element)
        follows_operand = before and before not in _RELATIONS | _SIGNS | _OPENING
        if text in _RELATIONS or (text in _SIGNS and follows_operand):
            part = _span("spaced", part) + "<wbr>"
        elif text in (",", ";"):
            part = _span("comma", part)
        parts.append(part)
        before = text
    return "".join(parts)


def _scripts(base, below=None, above=None):
    """A base with its subscript and superscript. A prime is raised by its own glyph."""
    lower = "" if below is None else f"<sub>{_html(below)}</sub>"
    if above is None:
        return _html(base) + lower
    if set(_text(above)) <= set("′″"):
        return _html(base) + lower + _text(above)
    upper = f"<sup>{_html(above)}</sup>"
    return _html(base) + (_span("scripts", lower + upper) if lower else upper)


def _html(element):
    tag, text = element.tag.rpartition("}")[2], _text(element)
    match tag, list(element):
        case "math" | "mrow" | "mstyle", children:
            return _row(children)
        case "mi", _ if len(text) == 1 and text.isalpha() and not element.get("mathvariant"):
            return f"<i>{text}</i>"
        case "mi" | "mn" | "mo" | "mtext", _:
            return _span("large", text) if text in _LARGE else html.escape(text)
        case "mspace", _:
            return f'<span style="margin-left: {element.get("width", "0")}"></span>'
        case "mover", [base, accent] if _text(accent) in _ACCENTS:
            kind = "accent" if _text(base) in _SHORT_LETTERS else "accent high"
            return _span("accented", _html(base) + _span(kind, _ACCENTS[_text(accent)]))
        case "msub" | "munder" | "msubsup" | "munderover", children:
            return _scripts(*children)
        case "msup", [base, above]:
            return _scripts(base, above=above)
        case "mfrac", [top, bottom]:
            return _span("fraction", _span("top", _html(top)) + _span("bottom", _html(bottom)))
        case "msqrt", children:
            return "√" + _span("radicand", _row(children))
    raise _Unsupported(tag)


def on_page_content(content, **_):
    def typeset(match):
        latex, is_block = html.unescape(match[2]), match[1] == "div"
        formula = convert(latex, display="block" if is_block else "inline")
        try:
            spans = _html(ElementTree.fromstring(formula))
        except (_Unsupported, ElementTree.ParseError):
            pass
        else:
            label = html.escape(latex)
            formula = f'<span class="formula" role="math" aria-label="{label}">{spans}</span>'
        return f'<p class="displayed">{formula}</p>' if is_block else formula

    return _FORMULA.sub(typeset, content)
