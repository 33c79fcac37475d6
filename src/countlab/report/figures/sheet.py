"""A sheet lays out a grid of panels at an exact size, with no text clipped or overlapping.

It measures each text and works the margins out from those, which is also far quicker than matplotlib's
layout engines.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text

from countlab.data import Floats
from countlab.errors import InputError
from countlab.report import fonts, style
from countlab.report.figures.lettering import GAP, Label, Lettering, Ticks

Size = tuple[float, float]
"""This is a figure's width and height, in inches."""

_TICK = 0.075  # This is from an axis to its numbers, in inches.
_LEAST_PANEL = 0.35
_LEAST_POINTS = 5  # Journals take no smaller type.
_SHRINKING = 0.9
_STRIP = 0.17


class CrowdedError(InputError):
    """A figure has too much in it for its size."""


@dataclass
class Panel:
    """A panel's texts are as the user wrote them. Without `ticks`, its x axis has round numbers."""

    axes: Axes
    title: str = ""
    x_name: str = ""
    y_name: str = ""
    ticks: Ticks | None = None
    shows_x: bool = True
    shows_y: bool = True
    percent: bool = False


class _Lettered(NamedTuple):
    """These are one panel's texts as fitted, with the room that they need on each side of it."""

    title: Label
    x_name: Label
    y_name: Label
    ticks: Ticks | None
    x_numbers: float
    y_numbers: float
    left: float
    right: float
    above: float
    below: float


@dataclass
class _Plan:
    """This is a layout at one size of type. `margins` are left, right, top, bottom, and the two gutters."""

    lettering: Lettering
    margins: Floats = field(default_factory=lambda: np.zeros(6))
    panel: Size = (0, 0)
    height: float = 0
    panels: list[_Lettered] = field(default_factory=list)
    names: list[Label] = field(default_factory=list)
    strips: list[Label] = field(default_factory=list)


class Sheet:
    """Draw in the `panels`, and then `finish`. Without a `size`, each is `height` inches high."""

    def __init__(
        self,
        count: int,
        size: Size | None,
        columns: int | None = None,
        height: float = 1.35,
        most_columns: int = 3,
    ):
        self.size, self.panel_height = size, height
        self.columns = columns or _best_columns(count, size, most_columns)
        self.rows = math.ceil(count / self.columns)
        self.width = size[0] if size else style.WIDTH * (1 if columns or count > 1 else 0.65)
        if self.rows == 1 and not columns:
            self.panel_height *= 1.3
        self.figure = style.new_figure(size[1] if size else 1, self.width, "none")
        grid = self.figure.add_gridspec(self.rows, self.columns)
        self.panels = [Panel(self.figure.add_subplot(grid[k])) for k in range(count)]
        self.legend: list[tuple[str, Line2D]] = []
        self.strips: list[tuple[str, Floats]] = []
        """A strip under the panels has a heading and steps from 0 to 1."""

    def set_range(self, panels: Sequence[Panel], name: str, values: Floats, from_zero: bool = False) -> None:
        """Give some panels' x or y axes the range of the finite values, and room for a marker."""
        finite = values[np.isfinite(values)]
        low, high = (finite.min(), finite.max()) if finite.size else (0, 1)
        low = 0 if from_zero else low
        share = max(0.06, 0.14 * self.rows / self.size[1]) if self.size else 0.06
        margin = share * (high - low) if high - low > 1e-9 * abs(high) else 0.05 * abs(high) or 1
        for panel in panels:
            panel.axes.set(**{f"{name}lim": (0 if from_zero else low - margin, high + margin)})

    def share_x(self) -> None:
        """Leave the numbers of the x axis to the lowest panel of each column."""
        for panel in self.panels[: -self.columns]:
            panel.shows_x = False

    def share_y(self) -> None:
        """Leave the numbers of the y axis to the first panel of each row."""
        for k, panel in enumerate(self.panels):
            panel.shows_y = k % self.columns == 0

    def finish(self, x_name: str, y_name: str) -> Figure:
        """Letter the figure. Its type shrinks only if a text would otherwise be cut, or find no room."""
        if self.columns == 1 and x_name:
            self.panels[-1].x_name, x_name = x_name, ""
        if self.rows == 1 and not self.panels[0].y_name:
            self.panels[0].y_name, y_name = y_name, ""
        roomy = []
        for scale in self._scales():
            if plan := self._plan(Lettering(self.figure, scale), x_name, y_name):
                roomy.append(scale)
                if not plan.lettering.has_cut:
                    break
        else:
            if not roomy:
                raise CrowdedError(
                    "The figure's panels and their labels do not fit its size. Give a "
                    "larger size, or choose fewer parameters, methods or scenarios."
                )
            plan = self._plan(Lettering(self.figure, roomy[0]), x_name, y_name)
        assert plan
        self._apply(plan)
        return self.figure

    def _scales(self) -> Iterator[float]:
        smallest, scale = min(Lettering(self.figure, 1).points.values()), 1.0
        while scale == 1 or scale * smallest >= _LEAST_POINTS:
            yield scale
            scale *= _SHRINKING

    def _plan(self, lettering: Lettering, x_name: str, y_name: str) -> _Plan | None:
        """Widen the margins until they hold the texts. Return None if that leaves the panels no room."""
        plan = _Plan(lettering)
        self.figure.legends.clear()
        legend_height = lettering.legend(self.legend, self.width - 2 * GAP) if self.legend else 0
        while True:
            left, right, top, bottom, across, down = plan.margins
            width = (self.width - left - right - across * (self.columns - 1)) / self.columns
            fixed = top + bottom + down * (self.rows - 1)
            height = (self.size[1] - fixed) / self.rows if self.size else self.panel_height
            if min(width, height) < _LEAST_PANEL:
                return None
            plan.panel, plan.height, lettering.has_cut = (width, height), fixed + height * self.rows, False
            plan.panels = [_letter(panel, lettering, width, height) for panel in self.panels]
            plan.names = [
                lettering.fit(x_name, "label", self.width - left - right),
                lettering.fit(y_name, "label", plan.height - top - bottom),
            ]
            plan.strips = [lettering.fit(heading, "xtick", width) for heading, _ in self.strips]
            needed = self._margins(plan, legend_height)
            if (needed <= plan.margins).all():
                return plan
            plan.margins = np.where(needed > plan.margins, needed + GAP / 8, plan.margins)

    def _margins(self, plan: _Plan, legend_height: float) -> Floats:
        panels, columns = plan.panels, self.columns
        x_name, y_name = (name.room for name in plan.names)
        strips = sum(heading.room + _STRIP for heading in plan.strips)
        side_by_side = [(panels[k - 1], panels[k]) for k in range(len(panels)) if k % columns]
        stacked = list(zip(panels, panels[columns:], strict=False))
        return np.array(
            [
                max(each.left for each in panels[::columns]) + 1.2 * y_name + GAP,
                max(each.right for each in panels[columns - 1 :: columns]) + GAP,
                max(each.above for each in panels[:columns]) + legend_height + GAP,
                max(each.below for each in panels[-columns:]) + x_name + strips + GAP,
                max((first.right + second.left for first, second in side_by_side), default=0) + 4 * GAP,
                max((upper.below + lower.above for upper, lower in stacked), default=0) + 2.5 * GAP,
            ]
        )

    def _apply(self, plan: _Plan) -> None:
        figure, points = self.figure, plan.lettering.points
        left, right, top, bottom, across, down = plan.margins
        (width, height), whole = plan.panel, self.size[1] if self.size else plan.height
        figure.set_size_inches(self.width, whole)
        edges = left / self.width, bottom / whole, 1 - right / self.width, 1 - top / whole
        figure.subplots_adjust(*edges, across / width, down / height)
        for panel, texts in zip(self.panels, plan.panels, strict=True):
            _write(panel, texts, points, width, height)
        x_name, y_name = plan.names
        middle = (edges[0] + edges[2]) / 2, (edges[1] + edges[3]) / 2
        look: dict[str, Any] = {"size": points["label"], "weight": mpl.rcParams["axes.labelweight"]}
        if x_name.text:
            figure.supxlabel(x_name.text, x=middle[0], y=GAP / whole, **look)
        if y_name.text:
            figure.supylabel(y_name.text, x=GAP / self.width, y=middle[1], multialignment="center", **look)
        for legend in figure.legends:
            legend.set_bbox_to_anchor((0.5, 1 - GAP / whole))
        if self.strips:
            self._draw_strips(plan, edges[0], edges[2] - edges[0], whole)
        fonts.add_fallbacks(figure.findobj(Text))

    def _draw_strips(self, plan: _Plan, left: float, width: float, whole: float) -> None:
        y = sum(heading.room + _STRIP for heading in plan.strips)
        axes = self.figure.add_axes((left, GAP / whole, width, y / whole), xlim=(0, 1), ylim=(0, y))
        axes.set_axis_off()
        for heading, (_, steps) in zip(plan.strips, self.strips, strict=True):
            axes.text(0, y - GAP, heading.text, size=plan.lettering.points["xtick"], va="top")
            y -= heading.room + _STRIP
            heights = y + _STRIP * (0.1 + 0.7 * np.append(steps, steps[-1]))
            axes.step(np.linspace(0, 1, len(heights)), heights, where="post", color=style.GREY, lw=0.7)


def _best_columns(count: int, size: Size | None, most: int) -> int:
    """Return the number of columns that makes the panels largest, or else that of even rows."""
    if size is None:
        return math.ceil(count / math.ceil(count / (most + (count > 3 * most))))

    def extent(columns: int) -> float:
        rows = math.ceil(count / columns)
        return min(((size[0] - 0.3) / columns - 0.35) / 1.2, (size[1] - 0.6) / rows - 0.25)

    return max(range(1, count + 1), key=extent)


def _letter(panel: Panel, lettering: Lettering, width: float, height: float) -> _Lettered:
    """Fit the texts of a panel of this size."""
    title = lettering.fit(panel.title, "title", width, 3)
    x_name, y_name = (
        lettering.fit(panel.x_name, "label", width),
        lettering.fit(panel.y_name, "label", height, 3),
    )
    if panel.ticks:
        ticks, x = lettering.fit_ticks(panel.axes.xaxis, panel.ticks, width)
    else:
        ticks, x = None, lettering.number(panel.axes.xaxis, width, False)
    y = lettering.number(panel.axes.yaxis, height, panel.percent)
    x_numbers, x_before, x_after = (x.depth + _TICK, x.before, x.after) if panel.shows_x else (GAP, 0, 0)
    y_numbers, y_before, y_after = (y.depth + _TICK, y.before, y.after) if panel.shows_y else (GAP, 0, 0)
    return _Lettered(
        title,
        x_name,
        y_name,
        ticks,
        x_numbers,
        y_numbers,
        left=max(y_numbers + y_name.room, x_before),
        right=x_after,
        above=max(title.room + GAP * bool(title.text), y_after),
        below=max(x_numbers + x_name.room, y_before),
    )


def _write(panel: Panel, texts: _Lettered, points: dict[str, float], width: float, height: float) -> None:
    axes = panel.axes
    for name, shown in (("x", {"labelbottom": panel.shows_x}), ("y", {"labelleft": panel.shows_y})):
        axes.tick_params(name, labelsize=points[f"{name}tick"], length=2.5, pad=2.5, **shown)  # type: ignore[arg-type]
    if texts.ticks:
        axes.set_xticks(texts.ticks.places, texts.ticks.labels, rotation=texts.ticks.rotation)
    look: dict[str, Any] = {"va": "bottom", "y": 1, "pad": 72 * GAP, "loc": "center"}
    axes.set_title(texts.title.text, size=points["title"], **look)
    axes.set_xlabel(texts.x_name.text, size=points["label"], loc="center")
    axes.set_ylabel(texts.y_name.text, size=points["label"], loc="center")
    axes.xaxis.set_label_coords(0.5, -(texts.x_numbers + GAP) / height)
    axes.yaxis.set_label_coords(-(texts.y_numbers + GAP) / width, 0.5)
