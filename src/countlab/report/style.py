"""This module sets how every figure looks: its colours, type, panels and files."""

import io
import math
import textwrap
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import wraps
from pathlib import Path
from typing import Any, ParamSpec

import matplotlib as mpl
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.textpath import text_to_path

from countlab.report import fonts, words

_Arguments = ParamSpec("_Arguments")

# Colour-blind readers can tell Okabe and Ito's colours apart, and markers repeat the distinction.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#8C7A00")
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
INK, GREY, BAND = "#222222", "#777777", "#E4E7EB"
FINE = "#F0F1F3"
WIDTH = 7.2  # This is the text width of a two-column journal page, in inches.
_DPI = 150
_CHARACTERS_AN_INCH = 15
_STAND_IN = 0xF0000  # Unicode leaves the characters from here on to private use.

_TYPE: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8.5,
    "axes.labelsize": 8,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "figure.labelsize": 8.5,
}
_SETTINGS: dict[Any, Any] = {
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "axes.titley": 1.0,  # A fixed place spares matplotlib a slow search for one.
    "axes.formatter.useoffset": False,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "xtick.major.size": 2.5,
    "ytick.major.size": 2.5,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.5,
    "legend.frameon": False,
    "text.usetex": False,
    "text.parse_math": True,
}


@contextmanager
def styled(own_type: bool = True) -> Iterator[None]:
    """Apply our settings within this context. Without `own_type`, the user's sizes of type hold."""
    with mpl.rc_context(_SETTINGS | (_TYPE if own_type else {})), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        yield


def drawing(draw: Callable[_Arguments, Figure]) -> Callable[_Arguments, Figure]:
    """Decorate a function that makes a figure, to give it our settings and fonts for its labels."""

    @wraps(draw)
    def decorated(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> Figure:
        with styled():
            figure = draw(*args, **kwargs)
            fonts.add_fallbacks(figure.findobj(Text))
        return figure

    return decorated


def literal(text: object, width: int = 40, lines: int = 2) -> str:
    """Return a user's text for a figure: wrapped, cut to fit, and with maths only where a label has it."""
    parts = words.split_at_maths(words.in_text(str(text)))
    parts[::2] = ["".join(char if char.isprintable() else " " for char in part) for part in parts[::2]]
    # One character stands for each formula, so that no line ends within it.
    formulas = {_STAND_IN + k: formula for k, formula in enumerate(parts[1::2])}
    parts[1::2] = map(chr, formulas)
    printable = "".join(parts)
    if wide := _wide(printable):
        width = max(2, width * len(printable) // (len(printable) + wide))  # Each is as wide as two.
    wrapped = textwrap.wrap(printable, width) or [""]
    if len(wrapped) > lines:
        start = wrapped[0][: width // 2] if lines == 1 else ""  # Labels often differ only at their end.
        wrapped[lines - 1 :] = [f"{start}…{printable[len(printable) + len(start) + 1 - width :]}"]
    return "\n".join(wrapped).replace("$", r"\$").translate(formulas)


def inches(text: str, size: float) -> float:
    """Return about the width of one line of `literal` text. A wide character may come from another font."""
    font, has_maths = FontProperties(size=size), "$" in text.replace(r"\$", "")
    points = text_to_path.get_text_width_height_descent(text, font, has_maths)[0]
    return (1.04 * points + size / 2 * _wide(text)) / 72


def _wide(text: str) -> int:
    """Count the characters of double width, as in Chinese."""
    return sum(unicodedata.east_asian_width(char) in "WF" for char in text)


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def marker(index: int) -> str:
    return MARKERS[index % len(MARKERS)]


def new_figure(height: float, width: float = WIDTH, layout: Any = "constrained") -> Figure:
    """Return a figure that pyplot knows nothing of, so that it needs no screen and no closing."""
    figure = Figure(figsize=(width, height), dpi=_DPI, layout=layout)
    FigureCanvasAgg(figure)
    return figure


def panels(count: int, columns: int = 3, height: float = 1.9, **shared: Any) -> tuple[Figure, list[Axes]]:
    """Return a figure of `count` panels, in even rows of at most `columns`. `height` is one row's."""
    rows = math.ceil(count / columns)
    columns = math.ceil(count / rows)
    figure = new_figure(rows * height + 0.5, WIDTH if columns > 1 or height < 2.2 else WIDTH * 0.7)
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for spare in axes[count:]:
        spare.remove()
    for panel in axes[:count]:
        panel.locator_params(nbins=4)
    return figure, axes[:count]


def name_panel(panel: Axes, name: object) -> None:
    """Give a panel a title that fits one of three panels in a row."""
    panel.set_title(literal(words.of_parameter(str(name)), 28))


def legend(figure: Figure, handles: dict[str, Any]) -> None:
    """Add one legend above all panels, in as few even rows as fit. Labels are users' text."""
    labels = [literal(label, 50) for label in handles]
    longest = max(len(line) for label in labels for line in label.split("\n"))
    fitting = max(1, int(figure.get_figwidth() * _CHARACTERS_AN_INCH) // (longest + 8))
    columns = math.ceil(len(labels) / math.ceil(len(labels) / fitting))
    key = figure.legend(handles.values(), [""] * len(labels), loc="outside upper center", ncols=columns)
    for text, label in zip(key.get_texts(), labels, strict=True):
        text.set_text(label)  # If passed directly, a label that starts with "_" would be left out.


def method_look(method: str, methods: Sequence[str]) -> dict[str, Any]:
    """Return a method's colour and marker. Given all the study's `methods`, every figure has the same."""
    index = list(methods).index(method)
    return {"color": colour(index), "marker": marker(index)}


def method_handles(shown: Iterable[str], methods: Sequence[str], **look: Any) -> list[tuple[str, Line2D]]:
    """Return the legend's entries for the methods that are `shown`, or none if the study has only one."""
    entries = [(words.of_method(name), Line2D([], [], **method_look(name, methods) | look)) for name in shown]
    return entries if len(methods) > 1 else []


def method_legend(figure: Figure, shown: Iterable[str], methods: Sequence[str], **look: Any) -> None:
    if handles := method_handles(shown, methods, **look):
        legend(figure, dict(handles))


@styled()
def as_png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DPI, metadata={"Software": None})
    return buffer.getvalue()


@styled()
def save(figure: Figure, stem: Path) -> None:
    """Write STEM.png and STEM.pdf, the same bytes for the same figure."""
    stem.parent.mkdir(parents=True, exist_ok=True)
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    figure.set_layout_engine(None)  # Laying out is the slow part, so it is done once.
    stem.with_name(f"{stem.name}.png").write_bytes(as_png(figure))
    fonts.use_plain_subset(figure)
    with mpl.rc_context({"pdf.fonttype": fonts.pdf_font_type(figure)}):
        figure.savefig(stem.with_name(f"{stem.name}.pdf"), dpi=200, metadata={"CreationDate": None})
