"""A label may hold mathematics between dollar signs. This finds it, and makes it safe for LaTeX."""

import re
import unicodedata
from collections.abc import Callable
from functools import lru_cache
from itertools import accumulate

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
_TOKEN = re.compile(
    r"\\text\{(?P<words>(?:\\.|[^\\{}])*)\}|\\(?P<command>[A-Za-z]+|.?)|(?P<symbol>[%&#]|[^ -~])"
)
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


def for_latex(formula: str, escape: Callable[[str], str]) -> str:
    r"""Return a formula for LaTeX, or "" if it must stay text. `escape` makes words safe.

    That mathtext parses it is not enough, since mathtext takes any command within `\text` for plain words.
    """

    def rewrite(token: re.Match[str]) -> str:
        if token["command"] is not None:
            return _COMMANDS[token["command"]]
        if token["symbol"] in _SYMBOLS:
            return _SYMBOLS[token["symbol"]]
        return rf"\textrm{{{escape(token['symbol'] or token['words'])}}}"

    try:
        rewritten = _TOKEN.sub(rewrite, formula)
    except KeyError:
        return ""
    depths = [0, *accumulate({"{": 1, "}": -1}.get(each, 0) for each in re.findall(r"\\?.", rewritten))]
    if min(depths) or depths[-1] or "^^" in rewritten:  # After ^^, TeX reads the code of any character.
        return ""
    return re.sub(r"(?<=[_^])(\\[a-z]+\{[^{}]*\})(?!\{)", r"{\1}", rewritten)  # TeX refuses x^\hat{y}.
