"""A MkDocs hook that turns formulas into MathML, which browsers draw with no script or network."""

import html
import re

from latex2mathml.converter import convert

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(content, **_):
    def mathml(found):
        display = "block" if found[1] == "div" else "inline"
        formula = convert(html.unescape(found[2]), display=display)
        return f"<p>{formula}</p>" if display == "block" else formula

    return _FORMULA.sub(mathml, content)
