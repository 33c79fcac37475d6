"""A finished table is exported as LaTeX, Markdown or HTML, with users' text kept as text."""

import html
import re
import unicodedata
from functools import lru_cache

from countlab.report import maths, words
from countlab.report.page import TextTable

_LATEX = {
    **{char: "\\" + char for char in "&%$#_{}"},
    **{char: "{" + char + "}" for char in "[]*"},  # After a row's \\, these would be its options.
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "\N{MINUS SIGN}": "$-$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "≈": r"$\approx$",
    "∞": r"$\infty$",
}


def as_latex(table: TextTable) -> str:
    """Return a table as a `tabular`, which needs the booktabs package."""

    def line(cells: list[str]) -> str:
        return " & ".join(map(_latex_with_maths, cells)) + r" \\"

    alignment = "l" * table.labels + "r" * (len(table.columns) - table.labels)
    return "\n".join(
        [
            f"% {_one_line(table.caption)}",
            rf"\begin{{tabular}}{{{alignment}}}",
            r"\toprule",
            line(table.columns),
            r"\midrule",
            *map(line, table.rows),
            r"\bottomrule",
            "\\end{tabular}\n",
        ]
    )


def _latex_with_maths(cell: str) -> str:
    parts = words.split_at_maths(_one_line(cell))
    formulas = [maths.for_latex(formula, _latex) or _latex(formula) for formula in parts[1::2]]
    return "".join(_latex(text) + formula for text, formula in zip(parts[::2], [*formulas, ""], strict=True))


@lru_cache(maxsize=4096)  # A large table repeats its labels in every row.
def _latex(text: str) -> str:
    text = text.translate(str.maketrans(_LATEX))
    text = re.sub(r"(?<!\S)-(?=\d)", "$-$", text)
    text = re.sub(r"([-',])(?=\1)", r"\1{}", text)  # TeX would join these pairs into a dash or a quote.
    # pdfLaTeX has Greek in maths only, which suits a lone letter.
    lone = r"(?<![\u0370-\u03ff])[\u0370-\u03ff](?![\u0370-\u03ff])"
    return re.sub(lone, lambda each: f"${maths.GREEK[each[0]]}$" if each[0] in maths.GREEK else each[0], text)


def as_markdown(table: TextTable) -> str:
    def line(cells: list[str]) -> str:
        return "| " + " | ".join(_markdown(words.spelled_out(cell)) for cell in cells) + " |"

    rule = "|" + ":--|" * table.labels + "--:|" * (len(table.columns) - table.labels)
    caption = _markdown(words.spelled_out(table.caption))
    return "\n".join([caption, "", line(table.columns), rule, *map(line, table.rows), ""])


@lru_cache(maxsize=4096)
def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|$~&#])", r"\\\1", _one_line(text))


def as_html(table: TextTable) -> str:
    """Return a table that needs no style sheet."""

    def line(tag: str, cells: list[str]) -> str:
        sides = ["left" if k < table.labels else "right" for k in range(len(cells))]
        marked = (
            f'<{tag} style="text-align: {side}">{html.escape(words.spelled_out(_one_line(cell)))}</{tag}>'
            for side, cell in zip(sides, cells, strict=True)
        )
        return f"<tr>{''.join(marked)}</tr>"

    caption = f"<caption>{html.escape(words.spelled_out(table.caption))}</caption>"
    body = "\n".join(line("td", row) for row in table.rows)
    head = line("th", table.columns)
    return f"<table>\n{caption}\n<thead>\n{head}\n</thead>\n<tbody>\n{body}\n</tbody>\n</table>\n"


@lru_cache(maxsize=4096)
def _one_line(text: str) -> str:
    """Return text without control characters, and with each accent joined to its letter for pdfLaTeX."""
    return " ".join(re.sub(r"[\0-\x1f\x7f-\x9f]", " ", unicodedata.normalize("NFC", text)).split())
