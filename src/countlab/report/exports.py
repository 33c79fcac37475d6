"""A finished table is exported as LaTeX and as Markdown, with users' text kept as text."""

import re
import unicodedata
from functools import lru_cache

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
# pdfLaTeX has Greek in maths only, which suits a lone letter. Omicron and some capitals look Latin there.
_GREEK_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi "
    "chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_GREEK = {
    unicodedata.lookup(
        f"GREEK {'SMALL' if name.islower() else 'CAPITAL'} LETTER {name.upper().replace('LAMBDA', 'LAMDA')}"
    ): f"$\\{name}$"
    for name in _GREEK_NAMES.split()
}


def as_latex(table: TextTable) -> str:
    """Return a table as a `tabular`, which needs the booktabs package."""

    def line(cells: list[str]) -> str:
        return " & ".join(map(_latex, cells)) + r" \\"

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


@lru_cache(maxsize=4096)  # A large table repeats its labels in every row.
def _latex(text: str) -> str:
    text = _one_line(text).translate(str.maketrans(_LATEX))
    text = re.sub(r"(?<!\S)-(?=\d)", "$-$", text)
    text = re.sub(r"([-',])(?=\1)", r"\1{}", text)  # TeX would join these pairs into a dash or a quote.
    return re.sub(r"[\u0370-\u03ff]+", lambda word: _GREEK.get(word[0], word[0]), text)


def as_markdown(table: TextTable) -> str:
    def line(cells: list[str]) -> str:
        return "| " + " | ".join(map(_markdown, cells)) + " |"

    rule = "|" + ":--|" * table.labels + "--:|" * (len(table.columns) - table.labels)
    return "\n".join([_markdown(table.caption), "", line(table.columns), rule, *map(line, table.rows), ""])


@lru_cache(maxsize=4096)
def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|$~&#])", r"\\\1", _one_line(text))


def _one_line(text: str) -> str:
    """Return text without control characters, and with each accent joined to its letter for pdfLaTeX."""
    return " ".join(re.sub(r"[\0-\x1f\x7f-\x9f]", " ", unicodedata.normalize("NFC", text)).split())
