"""The figure of a search shows power or width against the key that it varies."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator, PercentFormatter

from countlab.report import style, words
from countlab.report.solve.cases import Case


@style.drawing
def curves(panels: Mapping[str, Sequence[Case]], methods: Sequence[str]) -> Figure:
    """Draw a panel for each scenario of the grid, with a colour for each method."""
    figure, axes = style.panels(len(panels), columns=2 if len(panels) <= 4 else 3, height=2.15)
    every = [case for cases in panels.values() for case in cases]
    most_fits = max(case.points["n"].max() for case in every)
    for panel, (name, cases) in zip(axes, panels.items(), strict=True):
        for case in cases:
            _draw(panel, case, methods.index(case.solution.method), max(most_fits, 1))
        _frame(panel, cases[0])
        style.name_panel(panel, name)
    figure.supxlabel(style.literal(every[0].counted, 80))
    style.method_legend(figure, dict.fromkeys(case.solution.method for case in every), methods)
    return figure


def _draw(panel: Axes, case: Case, index: int, most_fits: int) -> None:
    """Draw one search's curve, its band, the points tried and the answer."""
    colour = style.colour(index)
    curve, points, found = case.curve, case.points, case.solution
    panel.fill_between(curve["value"], curve["lower"], curve["upper"], color=colour, alpha=0.13, linewidth=0)
    panel.plot(curve["value"], curve["estimate"], color=colour)
    areas = 4 + 36 * points["n"] / most_fits
    look = {"color": colour, "alpha": 0.6, "linewidths": 0, "clip_on": case.search["measure"] != "power"}
    panel.scatter(points["value"], points["estimate"], areas, marker=style.marker(index), **look)
    if not np.isnan(found.value):
        ends = np.clip([found.lower, found.upper], curve["value"].min(), curve["value"].max())
        panel.axvline(found.value, color=colour, linewidth=0.7, linestyle=":")
        foot = [0.03 + 0.04 * index] * 2
        panel.plot(ends, foot, color=colour, linewidth=2.5, transform=panel.get_xaxis_transform())


def _frame(panel: Axes, case: Case) -> None:
    """Draw the target, and set up a panel's axes."""
    search, span = case.search, case.search["span"]
    name = words.of_parameter(search["parameter"])
    panel.axhline(search["target"], color=style.GREY, linewidth=0.7, linestyle="--")
    if search["measure"] == "power":
        panel.set(ylim=(0, 1), ylabel=style.literal(f"Power for {name}", 32))
        panel.yaxis.set_major_formatter(PercentFormatter(1))
        panel.locator_params(axis="y", nbins=5)
    else:
        top = min(panel.get_ylim()[1], max(4 * search["target"], 2 * case.points["estimate"].min()))
        panel.set(ylim=(0, top), ylabel=style.literal(f"Mean width for {name}", 32))
    if case.is_size and span["high"] >= 8 * span["low"]:
        panel.set_xscale("log")
        panel.xaxis.set_major_locator(
            LogLocator(subs=(1, 2, 5) if span["high"] <= 200 * span["low"] else (1,))
        )
        panel.xaxis.set_minor_locator(NullLocator())
        panel.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}"))
    elif case.is_size:
        panel.locator_params(axis="x", integer=True)
