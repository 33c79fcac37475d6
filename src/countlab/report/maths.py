"""A label may hold mathematics between dollar signs. This finds it, and writes it as LaTeX or text."""

import re
import unicodedata
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

# Omicron and the other capitals look Latin, and have no commands.
GREEK_NAMES = """
    alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi
    psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega
"""
GREEK = {
    unicodedata.lookup(
        f"GREEK {'SMALL' if name.islower() else 'CAPITAL'} LETTER {name.upper().replace('LAMBDA', 'LAMDA')}"
    ): f"\\{name}"
    for name in GREEK_NAMES.split()
}
_OF_LATEX = r"""
    varepsilon vartheta varpi varrho varsigma varphi ell hbar imath jmath aleph Re Im wp partial nabla infty
    prime emptyset forall exists neg top bot angle triangle dagger ddagger backslash
    hat widehat tilde widetilde bar overline underline vec dot ddot acute grave breve check
    mathrm mathit mathbf mathsf mathtt mathcal mathnormal rm it bf sf tt cal frac sqrt left right
    sum prod int oint bigcup bigcap arccos arcsin arctan arg cos cosh cot coth csc deg det dim exp gcd inf
    ker lg lim liminf limsup ln log max min Pr sec sin sinh sup tan tanh
    pm mp times div cdot ast star circ bullet cap cup vee wedge setminus oplus ominus otimes odot diamond
    leq geq neq ne ll gg sim simeq approx cong equiv propto prec succ preceq succeq in ni notin subset supset
    subseteq supseteq perp mid parallel to rightarrow leftarrow leftrightarrow Rightarrow Leftarrow
    Leftrightarrow longrightarrow mapsto uparrow downarrow ldots cdots dots vdots ddots colon
    langle rangle lfloor rfloor lceil rceil lbrace rbrace vert Vert quad qquad , : ; ! { } | % $ # _
"""
_OF_AMS = """
    mathbb mathfrak boldsymbol binom overset underset leqslant geqslant lesssim gtrsim varkappa varnothing
"""
_COMMANDS = {name: f"\\{name}" for name in (*(GREEK_NAMES + _OF_LATEX + _OF_AMS).split(), " ")}
_COMMANDS |= {"operatorname": r"\mathrm", "mathregular": r"\mathrm", "dfrac": r"\frac"}
"""Only these reach LaTeX. They set type, and do nothing else."""
_SYMBOLS = {char: f"{{{command}}}" for char, command in GREEK.items()} | {char: f"\\{char}" for char in "%&#"}
_ACCENTS = {
    **dict.fromkeys((r"\hat", r"\widehat"), "\u0302"),
    **dict.fromkeys((r"\tilde", r"\widetilde"), "\u0303"),
    **dict.fromkeys((r"\bar", r"\overline"), "\u0304"),
    **{r"\grave": "\u0300", r"\acute": "\u0301", r"\breve": "\u0306", r"\dot": "\u0307", r"\ddot": "\u0308"},
    **{r"\check": "\u030c", r"\underline": "\u0332", r"\vec": "\u20d7"},
}
_FONTS = r"""
    \mathrm \mathit \mathbf \mathsf \mathtt \mathcal \mathnormal \mathregular \mathbb \mathfrak \boldsymbol
    \operatorname
""".split()  # noqa: SIM905
_ARGUMENTS = dict.fromkeys([*_ACCENTS, *_FONTS, r"\sqrt", "^", "_"], 1) | dict.fromkeys(
    (r"\frac", r"\dfrac", r"\binom", r"\overset", r"\underset"), 2
)
_SCRIPTS = {"^": "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻", "_": "₀₁₂₃₄₅₆₇₈₉₊₋"}
_TOKEN = re.compile(r"\\text\{(?:\\.|[^\\{}])*\}|\\[A-Za-z]+|\\.|.")
_TEXT = r"\text{"
_FORMULA = re.compile(r"(?<!\\)\$(?:\\.|[^\\$]){1,300}\$")


def formulas_in(label: str) -> list[str]:
    """Return a label's formulas that mathtext can parse, with their dollar signs. Two prices are none."""
    return [
        found[0]
        for found in _FORMULA.finditer(label)
        if not (found[0][1].isdigit() and label[found.end() :][:1].isdigit()) and _parses(found[0])
    ]


@lru_cache(maxsize=1024)
def _parses(formula: str) -> bool:
    from matplotlib.mathtext import MathTextParser  # It is slow to import, and most labels are plain.

    try:
        MathTextParser("path").parse(formula)
    except (ValueError, LookupError, RecursionError):
        return False
    return formula.isprintable()


class _Part(NamedTuple):
    r"""This is a symbol, a command with its arguments, or a group that `{`, `[` or `\left` opens."""

    token: str
    parts: tuple["_Part", ...] = ()


def _parts(tokens: Iterator[str], end: str = "") -> tuple[_Part, ...]:
    """Read up to the token that ends a group. Raise a `LookupError` if it never comes."""
    found: list[_Part] = []
    for token in tokens:
        if token == end:
            return tuple(found)
        found.append(_part(token, tokens))
    if end:
        raise LookupError(end)
    return tuple(found)


def _part(token: str, tokens: Iterator[str]) -> _Part:
    def following() -> str:
        return next((each for each in tokens if each != " "), "")

    if token in ("", "}", r"\right"):
        raise LookupError(token)
    if token == "{":
        return _Part(token, _parts(tokens, "}"))
    if token == r"\left":
        return _Part(token, (*_parts(tokens, r"\right"), _Part(r"\right"), _part(following(), tokens)))
    arguments = [_part(following(), tokens) for _ in range(_ARGUMENTS.get(token, 0))]
    if token == r"\sqrt" and arguments[0].token == "[":
        arguments = [_Part("[", _parts(tokens, "]")), _part(following(), tokens)]
    return _Part(token, tuple(arguments))


def _parsed(formula: str) -> tuple[_Part, ...]:
    return _parts(iter(_TOKEN.findall(formula[1:-1])))


def for_latex(formula: str, escape: Callable[[str], str]) -> str:
    r"""Return a formula for LaTeX, or "" if it must stay text. `escape` makes words safe.

    That mathtext parses it is not enough. It takes any command within `\text` for plain words, and allows
    `x^2'` and `x_\max`, which TeX refuses.
    """

    def row(parts: tuple[_Part, ...]) -> str:
        text, taken, last = "", set[str](), ""
        for part in parts:
            if side := {"_": "_", "^": "^", "'": "^"}.get(part.token):
                if side in taken and (side, last) != ("^", "'"):
                    text, taken = text + "{}", set()
                taken.add(side)
            elif part.token != " ":
                taken = set()
            text, last = text + one(part), part.token
        return text

    def argument(part: _Part) -> str:
        return one(part) if part.token == "{" or (part.token == "[" and part.parts) else f"{{{one(part)}}}"

    def one(part: _Part) -> str:
        token, parts = part
        if token == "{":
            return f"{{{row(parts)}}}"
        if token == "[" and parts:
            return f"[{{{row(parts)}}}]"
        if token == r"\left":
            return token + row(parts)
        if token in _SCRIPTS:
            is_lone = re.fullmatch("[0-9A-Za-z]", parts[0].token)
            return token + (parts[0].token if is_lone else argument(parts[0]))
        if token.startswith(_TEXT):
            return rf"\textrm{{{escape(token[len(_TEXT) : -1])}}}"
        if token.startswith("\\"):
            return _COMMANDS[token[1:]] + "".join(map(argument, parts))
        return _SYMBOLS.get(token, token if token.isascii() else rf"\textrm{{{escape(token)}}}")

    try:
        return f"${row(_parsed(formula))}$"
    except LookupError:
        return ""


@lru_cache(maxsize=1024)
def as_text(formula: str) -> str:
    r"""Return a formula in plain characters, such as β₁ for `$\beta_1$`, or as typed if there are none."""
    try:
        return re.sub(r" (?=[_^])", "", " ".join(_in_characters(_Part("{", _parsed(formula))).split()))
    except LookupError:
        return formula


def _in_characters(part: _Part) -> str:
    from matplotlib.mathtext import get_unicode_index

    def unit(text: str) -> str:
        return text if len(text) == 1 or re.fullmatch(r"[\w\u0300-\u036f]+", text) else f"({text})"

    token, inner = part.token, [_in_characters(each) for each in part.parts]
    if token in _ARGUMENTS:
        inner = [each.strip() for each in inner]
    if token in ("{", r"\left", *_FONTS):
        return "".join(inner)
    if token in _SCRIPTS:
        if set(inner[0]) <= set("0123456789+-"):
            return inner[0].translate(str.maketrans("0123456789+-", _SCRIPTS[token]))
        return inner[0] if inner[0] in ("*", "\N{PRIME}") else token + unit(inner[0])
    if token in _ACCENTS:
        return inner[0][:1] + _ACCENTS[token] + inner[0][1:]
    if token in (r"\frac", r"\dfrac"):
        return f"({'/'.join(map(unit, inner))})"
    if token == r"\sqrt" and len(inner) == 1:
        return f"√({inner[0]})"
    if inner:
        raise LookupError(token)
    if token.startswith(_TEXT):
        return token[len(_TEXT) : -1]
    if not token.startswith("\\"):
        return {"'": "\N{PRIME}", "~": " "}.get(token, token)
    name = token[1:]
    if name in ("right", "rm", "it", "bf", "sf", "tt", "cal", "!"):
        return ""
    if name in (",", ":", ";", " ", "quad", "qquad"):
        return " "
    try:
        return chr(get_unicode_index(token))
    except ValueError:
        return f"{_COMMANDS[name][1:]} "  # A function, such as log, is its name.
