"""This measures a figure's texts, and fits titles, ticks and legends into the room that they have."""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib import ticker
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.text import Text

from countlab.data import Floats
from countlab.report import fonts, style

GAP = 0.035
"""Texts lie at least this far apart, and from the figure's edge. All lengths here are in inches."""
_SPARE = 1.03  # A PDF sets text a little wider or narrower than a screen does.
_LONGEST_TURNED = 1.1
_BREAKS = (r"[,:] ", r"(?<!=) (?!=)|(?=\[)", r"(?<!=) (?!=)|[_:|/-]|(?=\[)")
"""A line may end after any of these. The first are the best."""
_FORMULA = r"(?<!\\)\$(?:\\.|[^\\$])+\$"
_HANDLE, _BESIDE_HANDLE, _BETWEEN_ENTRIES = 1.8, 0.5, 1.3  # These are in the legend's size of type.


class Label(NamedTuple):
    """This is a text as matplotlib takes it, with its extent before any turning."""

    text: str
    width: float
    height: float

    @property
    def room(self) -> float:
        return self.height + GAP if self.text else 0


class Ticks(NamedTuple):
    """These name places on an axis. Of `numbers` some may be left out, since a reader can fill them in."""

    places: Sequence[float]
    labels: Sequence[str]
    numbers: bool = False
    rotation: float = 0


class Reach(NamedTuple):
    """An axis's tick labels reach this far from it, and past each of its ends."""

    depth: float
    before: float
    after: float


class _Inside(ticker.MaxNLocator):
    """This makes no tick beyond an axis's ends."""

    def tick_values(self, vmin: float, vmax: float) -> Any:
        ticks, (low, high) = np.asarray(super().tick_values(vmin, vmax)), sorted((vmin, vmax))
        return ticks[abs(ticks - (low + high) / 2) <= (high - low) * (0.5 + 1e-9)]


class Lettering:
    """This sets text in matplotlib's present fonts, at their sizes times `scale`."""

    def __init__(self, figure: Figure, scale: float):
        rc = mpl.rcParams
        sizes = {"label": "axes.labelsize", "legend": "legend.fontsize", "title": "axes.titlesize"}
        sizes |= {"xtick": "xtick.labelsize", "ytick": "ytick.labelsize"}
        if rc["axes.titlesize"] == "large":  # That default suits a figure's one title, and not its panels'.
            sizes["title"] = "axes.labelsize"
        given: dict[str, Any] = {role: rc[key] for role, key in sizes.items()}  # type: ignore[index]
        self.points = {role: scale * FontProperties(size=size).get_size() for role, size in given.items()}
        self.weights = {"label": rc["axes.labelweight"], "title": rc["axes.titleweight"]}
        self.figure, self.renderer = figure, figure.canvas.get_renderer()  # type: ignore[attr-defined]
        self.has_cut = False
        """This says whether a text lost letters, or had a word broken."""
        self._measured: dict[tuple[str, str], Label] = {}

    def measure(self, text: str, role: str) -> Label:
        if (text, role) not in self._measured:
            probe = Text(text=text, size=self.points[role], weight=self.weights.get(role), figure=self.figure)
            fonts.add_fallbacks([probe])
            box, dpi = probe.get_window_extent(self.renderer), self.figure.dpi
            self._measured[text, role] = Label(text, _SPARE * box.width / dpi, box.height / dpi)
        return self._measured[text, role]

    def fit(self, text: str, role: str, width: float, lines: int = 2) -> Label:
        """Return a user's text, wrapped to a width at the best places that will do, or else cut."""
        label = whole = self.measure(style.literal(text, 10_000, 1), role)
        for pattern in _BREAKS:
            if label.width > width and len(wrapped := self._wrap(whole.text, pattern, role, width)) <= lines:
                label = self.measure("\n".join(wrapped), role)
        self.has_cut |= label.width > width
        letters = math.ceil(len(whole.text) * min(1, 1.2 * width / max(whole.width, GAP)))
        while label.width > width and letters > 1:
            label = self.measure(style.literal(text, letters, lines), role)
            letters -= 1 + letters // 10
        return label

    def _wrap(self, text: str, pattern: str, role: str, width: float) -> list[str]:
        """Fill lines with the pieces of a text that lie between the pattern's matches."""
        ends = [found.end() for found in re.finditer(f"({_FORMULA})|{pattern}", text) if not found[1]]
        lines = [""]
        for start, end in pairwise([0, *ends, len(text)]):
            if lines[-1] and self.measure((lines[-1] + text[start:end]).strip(), role).width > width:
                lines.append("")
            lines[-1] += text[start:end]
        return [line.strip() for line in lines]

    def fit_ticks(self, axis: Axis, ticks: Ticks, length: float) -> tuple[Ticks, Reach]:
        """Return an x axis's ticks, of which names are wrapped or else turned, and numbers thinned."""
        if not ticks.labels:
            return ticks, Reach(0, 0, 0)
        at = length * _fractions(axis, ticks.places)
        had_cut, self.has_cut, is_turned = self.has_cut, False, False
        slot = np.diff(at).min(initial=length) - 2 * GAP
        labels = [self.fit(each, "xtick", length if ticks.numbers else slot, 3) for each in ticks.labels]
        if self.has_cut and not ticks.numbers:
            self.has_cut, is_turned = False, True
            lines = 2 if slot > 2.4 * self.points["xtick"] / 72 else 1
            labels = [self.fit(each, "xtick", _LONGEST_TURNED, lines) for each in ticks.labels]
        along, across = np.array([each[1:] for each in labels]).T[:: -1 if is_turned else 1]
        gap = 0 if is_turned else 2 * GAP
        kept = _thinned(at, along, gap)
        self.has_cut |= had_cut or (len(kept) < len(at) and not ticks.numbers)
        places, texts = [ticks.places[k] for k in kept], [labels[k].text for k in kept]
        fitted = Ticks(places, texts, ticks.numbers, 90 * is_turned)
        return fitted, _reach(at[kept], along[kept], across[kept], length)

    def number(self, axis: Axis, length: float, percent: bool) -> Reach:
        """Give an axis as many round numbers as lie well apart."""
        low, high = axis.get_view_interval()
        is_x, is_log = axis.axis_name == "x", axis.get_scale() == "log"  # type: ignore[attr-defined]
        formatter: ticker.Formatter = ticker.ScalarFormatter(useOffset=False)
        formatter.set_scientific(False)  # type: ignore[attr-defined]
        if percent:
            formatter = ticker.FuncFormatter(_as_percent)
        elif is_log or not 1e-3 < max(-low, high) < 1e6:
            formatter = ticker.FuncFormatter(_as_number)
        axis.set_major_formatter(formatter)
        for locator in _log_locators(low, high) if is_log else _linear_locators(low, high, length):
            places = locator.tick_values(low, high)
            labels = [
                self.measure(text, "xtick" if is_x else "ytick") for text in formatter.format_ticks([*places])
            ]
            along, across = np.reshape([each[1:] for each in labels], (-1, 2)).T[:: 1 if is_x else -1]
            at = length * _fractions(axis, places)
            if _lie_apart(at, along, 3 * GAP if is_x else GAP):
                break
        axis.set_major_locator(locator)
        axis.set_minor_locator(ticker.NullLocator())
        return _reach(at, along, across, length)

    def legend(self, entries: Sequence[tuple[str, Line2D]], width: float) -> float:
        """Add a legend in as few even rows as fit, and return the room that it takes."""
        em = self.points["legend"] / 72
        handle = (_HANDLE + _BESIDE_HANDLE) * em
        labels = [self.fit(name, "legend", width - handle) for name, _ in entries]
        for rows in range(1, len(labels) + 1):
            columns = np.array_split([each.width for each in labels], math.ceil(len(labels) / rows))
            if sum(max(each) + handle + _BETWEEN_ENTRIES * em for each in columns) <= width + em:
                break
        legend = self.figure.legend(
            [line for _, line in entries],
            [""] * len(labels),
            loc="upper center",
            ncols=len(columns),
            fontsize=self.points["legend"],
            handlelength=_HANDLE,
            handletextpad=_BESIDE_HANDLE,
            columnspacing=_BETWEEN_ENTRIES,
            labelspacing=0.3,
            borderpad=0,
            borderaxespad=0,
        )
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set_text(label.text)  # If passed directly, a label that starts with "_" would be left out.
        fonts.add_fallbacks(legend.get_texts())
        return legend.get_window_extent(self.renderer).height / self.figure.dpi + 2 * GAP


def _as_percent(value: float, _: int | None) -> str:
    return ticker.Formatter.fix_minus(f"{round(100 * value, 9) + 0:.6g}%")


def _as_number(value: float, _: int | None) -> str:
    return ticker.Formatter.fix_minus(f"{value:,.7g}" if 1e-4 <= abs(value) < 1e6 else f"{value:.3g}")


def _linear_locators(low: float, high: float, length: float) -> Iterator[ticker.Locator]:
    for bins in range(5 if length < 2 else 7, 0, -1):
        yield _Inside(bins, steps=[1, 2, 5, 10], min_n_ticks=2)
    first, *_, last = _Inside(5, min_n_ticks=3).tick_values(low, high)
    yield from (ticker.FixedLocator([first, last]), ticker.FixedLocator([first]))


def _log_locators(low: float, high: float) -> Iterator[ticker.Locator]:
    decades = 10.0 ** np.arange(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    finer = [np.outer(decades, steps).ravel() for steps in ([1, 2, 5], [1, 3])]
    for places in (*finer, *(decades[::stride] for stride in range(1, len(decades) + 1))):
        if len(inside := places[(places >= low) & (places <= high)]) <= 7:
            yield ticker.FixedLocator(inside.tolist())


def _fractions(axis: Axis, places: Any) -> Floats:
    """Return how far along an axis these values lie, from 0 to 1."""
    low, high, *scaled = axis.get_transform().transform(np.array([*axis.get_view_interval(), *places]))
    return (np.array(scaled) - low) / (high - low)


def _lie_apart(at: Floats, sizes: Floats, gap: float) -> bool:
    return bool((np.diff(at) >= (sizes[1:] + sizes[:-1]) / 2 + gap - 1e-9).all())


def _thinned(at: Floats, sizes: Floats, gap: float) -> list[int]:
    """Return the labels to keep: the first, and each that is clear of the last one kept."""
    kept = [0]
    for k in range(1, len(at)):
        pair = [kept[-1], k]
        if _lie_apart(at[pair], sizes[pair], gap):
            kept.append(k)
    return kept


def _reach(at: Floats, along: Floats, across: Floats, length: float) -> Reach:
    beyond = (across, along / 2 - at, at + along / 2 - length)
    return Reach(*(float(each.max(initial=0)) for each in beyond))
