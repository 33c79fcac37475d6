"""A report opens with heat maps of quantities by scenarios, one for each method, coloured by what is off.

It is laid out by hand, in inches from the top left, on one pair of axes: far quicker than a grid of them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure

from countlab.data import Floats
from countlab.report import style, words
from countlab.report.scenarios import Scenarios

_LETTER_WIDTH = 0.061  # This is in inches, in the type of the labels.
_WIDEST_LABEL = 2.1
_WIDEST_CELL, _CELL_FOR_A_NUMBER, _NARROWEST_MAP = 0.6, 0.31, 0.8
_MOST_SIDE_BY_SIDE = 30  # With more scenarios, each heat map takes the whole width.
_LINE, _GAP, _MARGIN = 0.17, 0.14, 0.06
_FADED = 0.4


@dataclass(frozen=True)
class Scale:
    """This says how one column of the cells is shown. The column `marks` is true beyond chance."""

    column: str
    marks: str
    title: str
    legend: str
    bounds: Sequence[float]
    colours: Sequence[str]
    number: str

    def paint(self, values: Floats) -> Floats:
        """Return each value's colour. A value on a bound counts as off."""
        values = np.round(values, 6)
        below = values <= self.bounds[list(self.colours).index(style.FINE) - 1]
        bins = np.where(below, *(np.searchsorted(self.bounds, values, side) for side in ("left", "right")))
        return to_rgba_array(list(self.colours))[bins]


@style.drawing
def overview(cells: pd.DataFrame, rows: list[str], scales: Sequence[Scale], scenarios: Scenarios) -> Figure:
    """Draw `cells`, which has each method, parameter (in `rows`) and scenario. Those not `enough` fade."""
    return _Sheet(cells, rows, scales, scenarios).draw()


class _Sheet:
    """This lays out and draws the heat maps, their keys and their legends."""

    def __init__(self, cells: pd.DataFrame, rows: list[str], scales: Sequence[Scale], scenarios: Scenarios):
        self.cells, self.rows, self.scales, self.scenarios = cells, rows, scales, scenarios
        present = set(cells["scenario"])
        self.ids = [scenario for scenario in scenarios.ids if scenario in present]
        self.methods = list(cells["method"].unique())
        labels = map(_shortened, [*map(words.of_parameter, rows), *map(scenarios.name, scenarios.keys)])
        self.left = max(style.inches(label, 7) for label in labels) + 2 * _MARGIN
        available_width = style.WIDTH - self.left - _MARGIN + _GAP
        count = len(self.ids)
        fitting = int(available_width / (max(_NARROWEST_MAP, count * _CELL_FOR_A_NUMBER) + _GAP)) // len(
            scales
        )
        self.across = (
            len(scales) * min(max(fitting, 1), len(self.methods)) if count <= _MOST_SIDE_BY_SIDE else 1
        )
        self.width = min(available_width / self.across - _GAP, max(_NARROWEST_MAP, count * _WIDEST_CELL))
        self.step = self.width / count
        self.numbered = self.step >= _CELL_FOR_A_NUMBER
        self.height = 0.16 if self.numbered else 0.125
        self.figure = style.new_figure(1)
        self.figure.set_layout_engine(None)
        self.axes = self.figure.add_axes((0, 0, 1, 1))
        self.axes.set_axis_off()

    def draw(self) -> Figure:
        maps = [(method, scale) for method in self.methods for scale in self.scales]
        lefts = self.left + (self.width + _GAP) * np.arange(self.across)
        y = _MARGIN
        for start in range(0, len(maps), self.across):
            placed = list(zip(lefts, maps[start : start + self.across], strict=False))
            heads = [(x, method) for x, (method, scale) in placed if scale is self.scales[0]]
            if len(self.methods) > 1 and heads:
                letters = int(min(self.across, len(self.scales)) * self.width / _LETTER_WIDTH / 1.25)
                for x, method in heads:
                    self._text(
                        x,
                        y + _LINE / 2,
                        style.literal(words.of_method(method), letters, 1),
                        size=8,
                        weight="bold",
                    )
                y += _LINE
            for x, (method, scale) in placed:
                self._text(x, y + _LINE / 2, scale.title)
                self._heat_map(x, y + _LINE, self.cells[self.cells["method"] == method], scale)
            y += _LINE
            for name in self.rows:
                self._label(y + self.height / 2, words.of_parameter(name))
                y += self.height
            y += _MARGIN
        for key in self.scenarios.keys:
            y = self._key(lefts, y, key)
        right = lefts[-1] + self.width + _MARGIN
        x = min(self.left, style.WIDTH - 2.7 * len(self.scales))
        if x + 2.7 * len(self.scales) > right:
            x = _MARGIN
        for scale in self.scales:
            self._legend(x, y + _GAP, scale)
            x += 2.7
        width = max(right, x - 0.2)
        height = y + _GAP + 0.45
        self.figure.set_size_inches(width, height)
        self.axes.set(xlim=(0, width), ylim=(height, 0))
        return self.figure

    def _heat_map(self, left: float, top: float, cells: pd.DataFrame, scale: Scale) -> None:
        cells = cells[cells[scale.column].notna() | cells[scale.marks]]
        x = left + self.step * cells["scenario"].map(self.ids.index).to_numpy(float)
        y = top + self.height * cells["parameter"].map(self.rows.index).to_numpy(float)
        values, marked = cells[scale.column].to_numpy(float), cells[scale.marks].to_numpy(bool)
        colours = scale.paint(values)
        colours[~marked & ~cells["enough"].to_numpy(bool), 3] = _FADED
        colours[np.isnan(values), 3] = 0
        self._boxes(x, y, self.step, self.height, colours, 0.6 if self.step > 0.1 else 0.2)
        dark = (colours[:, :3].mean(axis=1) < 0.58) & (colours[:, 3] == 1)
        inks = np.where(dark, "white", style.INK)
        middle = x + self.step / 2
        if self.numbered:
            numbers = [_number(value, scale) for value in values]
            for at, down, number, ink in zip(middle, y + self.height / 2, numbers, inks, strict=True):
                self._text(at + 0.02, down, number, ha="center", size=6.3, color=ink)
            middle -= 0.025 + 0.028 * np.array([len(number) for number in numbers])
        diameter = min(2.8, 48 * self.step)
        self.axes.scatter(
            middle[marked], y[marked] + self.height / 2, diameter**2, inks[marked].tolist(), lw=0
        )

    def _key(self, lefts: Floats, y: float, key: str) -> float:
        """Draw a strip of one key's values, in words or as shades, and return its lower edge."""
        column = self.scenarios.factors.loc[self.ids, key]
        runs = [(value, len(list(same))) for value, same in groupby(column)]
        widths = self.step * np.array([count for _, count in runs])
        starts = widths.cumsum() - widths
        values = list(column.cat.categories)
        fits = all(
            0.85 * _LETTER_WIDTH * (len(value) + 1) <= width
            for (value, _), width in zip(runs, widths, strict=True)
        )
        darkening = 0.0 if fits else 0.65
        shades = [0.9 - darkening * values.index(value) / max(1, len(values) - 1) for value, _ in runs]
        self._label(y + 0.07, self.scenarios.name(key), color=style.GREY)
        for left in lefts:
            self._boxes(
                left + starts, y, widths, 0.14, [(shade,) * 3 for shade in shades], 0.6 if fits else 0.2
            )
            if fits:
                for (value, _), middle in zip(runs, starts + widths / 2, strict=True):
                    self._text(left + middle, y + 0.07, style.literal(value, 99, 1), ha="center", size=6)
        if fits:
            return y + 0.15
        letters = int((lefts[-1] + self.width - self.left) / (0.85 * _LETTER_WIDTH))
        text = style.literal(f"Light to dark: {'; '.join(values)}", letters, 3)
        self._text(self.left, y + 0.16, text, size=6, va="top", color=style.GREY)
        return y + 0.19 + 0.1 * len(text.split("\n"))

    def _legend(self, x: float, y: float, scale: Scale) -> None:
        step = 2.4 / len(scale.colours)
        self._text(x, y + 0.05, scale.legend, size=6.3)
        self._boxes(x + step * np.arange(len(scale.colours)), y + 0.13, step, 0.1, scale.colours, 0.6)
        for k, bound in enumerate(scale.bounds, 1):
            self._text(
                x + k * step, y + 0.31, f"{bound:g}".replace("-", "\N{MINUS SIGN}"), ha="center", size=6
            )

    def _boxes(self, x: Any, y: Any, width: Any, height: float, colours: Any, gap: float) -> None:
        corners = [(x, y), (x + width, y), (x + width, y + height), (x, y + height)]
        shapes = np.stack([np.stack(np.broadcast_arrays(*corner), axis=-1) for corner in corners], axis=1)
        boxes = PolyCollection(list(shapes), facecolors=colours, edgecolors="white", linewidths=gap)
        self.axes.add_collection(boxes, autolim=False)

    def _label(self, y: float, name: str, **look: Any) -> None:
        self._text(self.left - _MARGIN, y, _shortened(name), ha="right", **look)

    def _text(self, x: float, y: float, text: str, **look: Any) -> None:
        plain: dict[str, Any] = {"size": 7, "va": "center_baseline", "color": style.INK}
        self.axes.text(x, y, text, **plain | look)


def _shortened(label: str) -> str:
    """Return a label, cut until it fits the margin."""
    cuts = (style.literal(label, letters, 1) for letters in range(48, 0, -4))
    return next(text for text in cuts if style.inches(text, 7) <= _WIDEST_LABEL)


def _number(value: float, scale: Scale) -> str:
    if not math.isfinite(value):
        return "" if math.isnan(value) else "∞"
    if abs(value) < 9.95:
        text = format(value, scale.number)
    elif abs(value) < 999:
        text = f"{value:.0f}"
    else:
        text = "≫"
    return "0" if not text.strip("+-0.") else text.replace("-", "\N{MINUS SIGN}")
