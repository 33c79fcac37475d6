"""Equations become MathML when the site is built, so that a browser needs no script or font for them."""

import html
import re

from latex2mathml.converter import convert

_EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_ROW = re.compile(r"^\|.*", re.MULTILINE)
_BAR = "\N{BROKEN BAR}"


def on_page_markdown(markdown: str, **_: object) -> str:
    """In a table's code, GitHub needs a bar escaped, and Python-Markdown would show the backslash."""
    return _ROW.sub(lambda row: row[0].replace(r"\|", _BAR), markdown)


def on_page_content(page_html: str, **_: object) -> str:
    def rendered(found: re.Match[str]) -> str:
        display = "block" if found[1] == "div" else "inline"
        return convert(html.unescape(found[2]), display=display)

    return _EQUATION.sub(rendered, page_html).replace(_BAR, "|")
