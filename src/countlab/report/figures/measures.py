"""This draws one measure across the scenarios. Every figure of a measure is made here."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import ScaledTranslation

from countlab.data import Floats
from countlab.measures.monte_carlo import Z, share_interval
from countlab.report import style, words
from countlab.report.figures.lettering import Ticks
from countlab.report.figures.sheet import Panel, Sheet, Size
from countlab.report.scenarios import Scenarios
from countlab.report.tables import FALSE_POSITIVES, PROPORTIONS, SHARES

_MOST_LINES = 4  # With more, each case of the other keys gets a panel of its own.
_MOST_LINES_OF_ONE_METHOD = 6
_MOST_COLUMNS, _MOST_FACETS = 6, 24  # With more, a nested-loop plot is clearer.
_MOST_BARS = 20  # A line of more points has a band.
_RARE = (FALSE_POSITIVES, "wrong_sign", "unconverged")
_ON_ONE_SCALE = ("rhat_", "recovery_", "n_eff", "ess_", "contraction")
_LOGARITHMIC = ("n_eff", "ess_", "cpu_ratio")
_DASHES = ("-", "--", ":", "-.")


def measure_figure(
    rows: pd.DataFrame,
    scenarios: Scenarios,
    methods: Sequence[str],
    name: str,
    reference: float | None,
    along: str | None = None,
    size: Size | None = None,
) -> Figure:
    """Draw one measure's `rows`, with their parameters and methods in the order in which they come.

    `methods` are all the study's, and fix the colours. `name` is the measure's, `reference` gets a line, and
    `along` is the key for the x axis. Bars and bands are 95% Monte Carlo intervals.
    """
    chart = _Chart(rows, scenarios, methods, size)
    if scenarios.is_large:
        varied = [key for key in scenarios.keys if scenarios.factors[key].nunique() > 1]
        sheet, x_name = chart.by_each_key([along] if along else varied), ""
    else:
        sheet, x_name = chart.each_scenario(along or _axis_key(scenarios))
    chart.scale(sheet, reference)
    if chart.only_parameter:
        name += f": {chart.only_parameter}"
    return sheet.finish(x_name, name)


def _axis_key(scenarios: Scenarios) -> str | None:
    """Return the key with most values, and of those a size, since lines over sizes read best."""
    return max(
        scenarios.keys,
        key=lambda key: (scenarios.factors[key].nunique(), key.startswith("design.")),
        default=None,
    )


class _Chart:
    """This chooses a layout for a measure's rows, and draws them."""

    def __init__(self, rows: pd.DataFrame, scenarios: Scenarios, methods: Sequence[str], size: Size | None):
        self.scenarios, self.methods, self.size = scenarios, methods, size
        self.measure: str = rows["measure"].iloc[0]
        self.rows = _with_interval(rows, self.measure in PROPORTIONS)
        if scenarios.is_large:
            self.rows = self.rows.assign(lower=self.rows["estimate"], upper=self.rows["estimate"])
        self.parameters, self.shown = list(rows["parameter"].unique()), list(rows["method"].unique())
        self.only_parameter = ""
        """This names the one parameter, if the panels are named after something else."""
        self.panels: dict[str, list[Panel]] = {}
        """These are the panels of each parameter."""

    def each_scenario(self, along: str | None) -> tuple[Sheet, str]:
        """Draw every scenario: as lines in one panel for each parameter, in more panels, or in loops."""
        factors = self.scenarios.factors
        others = [key for key in factors if key != along and factors[key].nunique() > 1]
        case_of = {scenario: self.scenarios.label(scenario, others) for scenario in self.scenarios.ids}
        cases = list(dict.fromkeys(map(case_of.get, factors.sort_values(others).index)))
        most = _MOST_LINES_OF_ONE_METHOD if len(self.shown) == 1 else _MOST_LINES
        in_lines = len(cases) == 1 or len(cases) * len(self.shown) <= most
        columns = min(_MOST_COLUMNS, self.size[0] / 0.85) if self.size else _MOST_COLUMNS
        if len(self.parameters) == 1:
            columns *= 2
        if in_lines:
            # Without an x axis, narrow panels will do.
            sheet = Sheet(len(self.parameters), self.size, most_columns=3 if along else 6)
            for parameter, panel in zip(self.parameters, sheet.panels, strict=True):
                panel.title, self.panels[parameter] = words.of_parameter(parameter), [panel]
        elif len(cases) <= columns and len(cases) * len(self.parameters) <= _MOST_FACETS:
            sheet = self._facets(len(cases))
            for panel, case in zip(sheet.panels, cases, strict=False):
                panel.title = str(case)
        else:
            return self._nested_loop([*others, *filter(None, [along])]), ""
        self._lines(sheet, along, case_of, cases, in_lines)
        return sheet, self.scenarios.name(along) if along else ""

    def _facets(self, count: int, in_one_row: bool = False) -> Sheet:
        """Return a sheet with so many panels for each parameter."""
        is_alone = len(self.parameters) == 1
        columns = count if in_one_row or not is_alone else None
        sheet = Sheet(count * len(self.parameters), self.size, columns, 1.45 if is_alone else 0.95)
        for k, parameter in enumerate(self.parameters):
            self.panels[parameter] = sheet.panels[k * count : (k + 1) * count]
            if is_alone:
                self.only_parameter = words.of_parameter(parameter)
            else:
                self.panels[parameter][0].y_name = words.of_parameter(parameter)
        sheet.share_y()
        return sheet

    def _lines(
        self, sheet: Sheet, along: str | None, case_of: dict[str, str], cases: list[Any], in_lines: bool
    ) -> None:
        """Draw a line along one key for each method and each case of the other keys."""
        ticks, place_of = self._x_axis(sheet.panels, along)
        rows = self.rows.assign(
            x=self.rows["scenario"].map(place_of), case=self.rows["scenario"].map(case_of)
        )
        styles = len(cases) if in_lines else 1
        count = styles * len(self.shown)
        room = 0.7 * sheet.width / sheet.columns / len(ticks.places)
        step = min(0.045, 0.5 * room / count) if along else min(0.3, 0.6 * room / count)
        is_joined = ticks.numbers or styles > 1
        for (parameter, case, method), line in rows.groupby(["parameter", "case", "method"], sort=False):
            index = cases.index(case)
            axes = self.panels[parameter][0 if in_lines else index].axes
            look = self._look(method, index % styles, styles) | ({} if is_joined else {"ls": ""})
            place = self.shown.index(method) * styles + index % styles - (count - 1) / 2
            _draw_line(axes, line, look, place * step)
        sheet.share_x()
        sheet.legend = style.method_handles(self.shown, self.methods, **{} if is_joined else {"ls": ""})
        for index, case in enumerate(cases if styles > 1 else ()):
            look = self._look(self.shown[0], index, styles)
            if len(self.methods) > 1:
                look |= {"color": style.GREY} | ({"marker": "o"} if len(self.shown) > 1 else {})
            sheet.legend.append((case, Line2D([], [], **look)))

    def _look(self, method: str, case: int, cases: int) -> dict[str, Any]:
        """A method keeps its colour. Only where a study has no other do the cases take the colours."""
        look = style.method_look(method, self.methods) | {"ls": _DASHES[case % len(_DASHES)]}
        if len(self.methods) == 1:
            return look | {"color": style.colour(case), "marker": style.marker(case)}
        if len(self.shown) == 1 and cases > 1:
            return look | {"marker": style.marker(case)}
        return look | ({"mfc": "white"} if case else {})

    def _x_axis(self, panels: Sequence[Panel], key: str | None) -> tuple[Ticks, dict[str, float]]:
        """Put a key's values on the x axis of some panels, and return the place of each scenario."""
        factor = self.scenarios.factors[key].cat.remove_unused_categories().cat if key else None
        ticks, is_log = _spread([""] if factor is None else list(factor.categories))
        scaled = np.log(ticks.places) if is_log else np.array(ticks.places)
        margin = max(0.04, 0.3 / len(scaled)) * np.ptp(scaled) if ticks.numbers else 0.5
        ends = np.array([scaled[0] - margin, scaled[-1] + margin])
        for panel in panels:
            if is_log:
                panel.axes.set_xscale("log")
                panel.axes.minorticks_off()
            panel.axes.set_xlim(*np.exp(ends) if is_log else ends)
            panel.ticks = ticks if key else Ticks([], [])
        codes = [0] * len(self.scenarios) if factor is None else factor.codes
        return ticks, {id_: ticks.places[code] for id_, code in zip(self.scenarios.ids, codes, strict=True)}

    def by_each_key(self, keys: Sequence[str]) -> Sheet:
        """Draw the median and the spread of the scenarios at each value of each key."""
        sheet = self._facets(len(keys), in_one_row=True)
        for column, key in enumerate(keys):
            ticks, place_of = self._x_axis(sheet.panels[column :: len(keys)], key)
            sheet.panels[column - len(keys)].x_name = self.scenarios.name(key)
            step = min(0.05, 0.4 * sheet.width / len(keys) / len(ticks.places) / len(self.shown))
            placed = self.rows.assign(x=self.rows["scenario"].map(place_of))
            for (parameter, method), own in placed.groupby(["parameter", "method"], sort=False):
                spread = own.groupby("x")["estimate"].quantile([0, 0.25, 0.5, 0.75, 1]).unstack()
                axes, look = self.panels[parameter][column].axes, style.method_look(method, self.methods)
                moved = _moved(axes, step * (self.shown.index(method) - (len(self.shown) - 1) / 2))
                x, (least, first, median, third, most) = spread.index, spread.to_numpy().T
                axes.vlines(x, least, most, look["color"], lw=0.5, alpha=0.6, transform=moved)
                axes.vlines(x, first, third, look["color"], lw=2.2, alpha=0.6, transform=moved)
                axes.plot(x, median, ms=3, ls="-" if ticks.numbers else "", transform=moved, **look)
        sheet.share_x()
        sheet.legend = style.method_handles(self.shown, self.methods)
        return sheet

    def _nested_loop(self, keys: list[str]) -> Sheet:
        """Draw Rücker and Schwarzer's (2014) plot: every scenario in a row, above a key to their settings."""
        factors = self.scenarios.factors.sort_values(keys)
        sheet = Sheet(len(self.parameters), self.size, columns=1, height=0.95)
        edges = np.arange(len(factors) + 1)
        for parameter, panel in zip(self.parameters, sheet.panels, strict=True):
            panel.title, panel.ticks = words.of_parameter(parameter), Ticks([], [])
            panel.axes.set_xlim(0, len(factors))
            self.panels[parameter] = [panel]
        for (parameter, method), line in self.rows.groupby(["parameter", "method"], sort=False):
            values = line.set_index("scenario").reindex([*factors.index, factors.index[-1]])
            estimate, lower, upper = values[["estimate", "lower", "upper"]].to_numpy(float).T
            axes, colour = self.panels[parameter][0].axes, style.method_look(method, self.methods)["color"]
            axes.step(edges, estimate, where="post", color=colour, lw=0.8)
            axes.fill_between(edges, lower, upper, step="post", color=colour, alpha=0.22, lw=0)
        for key in keys:
            factor = factors[key].cat.remove_unused_categories().cat
            heading = f"{self.scenarios.name(key)}, from low step to high: {'; '.join(factor.categories)}"
            sheet.strips.append((heading, factor.codes.to_numpy() / max(1, len(factor.categories) - 1)))
        sheet.legend = style.method_handles(self.shown, self.methods, marker="")
        return sheet

    def scale(self, sheet: Sheet, reference: float | None) -> None:
        """Set the y axes. A measure without units has one scale for all parameters."""
        groups = [(self.panels[name], rows) for name, rows in self.rows.groupby("parameter")]
        if self.measure in SHARES or self.measure.startswith(_ON_ONE_SCALE):
            groups = [(sheet.panels, self.rows)]
            sheet.share_y()
        for panels, rows in groups:
            ends = rows[["lower", "upper"]].to_numpy(float).ravel()
            self._set_y(sheet, panels, ends[~np.isnan(ends)], reference)
        for panel in sheet.panels:
            panel.percent = self.measure in SHARES
            if reference is not None:
                panel.axes.axhline(reference, color=style.GREY, lw=0.7, zorder=0)

    def _set_y(self, sheet: Sheet, panels: list[Panel], ends: Floats, reference: float | None) -> None:
        ends = np.append(ends, [] if reference is None else reference)
        least = ends.min(initial=math.inf)
        if self.measure in _RARE:
            sheet.set_range(panels, "y", np.append(ends, [0, 0.1]))
        elif self.measure in PROPORTIONS:
            sheet.set_range(panels, "y", np.append(ends, [1, max(0, (reference or 1) - 0.1)]))
        elif self.measure.startswith(_LOGARITHMIC) and 0 < 20 * least < ends.max(initial=0):
            for panel in panels:
                panel.axes.set(yscale="log", ylim=(least / 1.4, 1.4 * ends.max()))
        else:
            sheet.set_range(panels, "y", ends, from_zero=reference is None and least >= 0)


def _with_interval(rows: pd.DataFrame, is_proportion: bool) -> pd.DataFrame:
    rows = rows[["parameter", "scenario", "method", "estimate", "mcse", "n"]]
    estimate, mcse = (rows[name].where(np.isfinite(rows[name])) for name in ("estimate", "mcse"))
    if is_proportion:
        lower, upper = share_interval(estimate, mcse.fillna(0), rows["n"])
    else:
        lower, upper = estimate - Z * mcse.fillna(0), estimate + Z * mcse.fillna(0)
    return rows.assign(estimate=estimate, lower=lower, upper=upper)


def _spread(values: list[str]) -> tuple[Ticks, bool]:
    """Place a key's values, and say if that is on a log scale. A few that no scale spreads go evenly."""
    numbers = pd.to_numeric(pd.Series(values), errors="coerce").to_numpy(float)
    evenly = range(len(values))
    if len(values) < 2 or not np.isfinite(numbers).all():
        return Ticks(evenly, values), False

    def least_gap(places: Floats) -> float:
        return np.diff(places).min() / np.ptp(places)

    labels = [value.replace("-", "\N{MINUS SIGN}", 1) if value[0] == "-" else value for value in values]
    is_log = numbers[0] > 0 and least_gap(np.log(numbers)) > 1.5 * least_gap(numbers)
    if len(values) <= _MOST_BARS and least_gap(np.log(numbers) if is_log else numbers) < 0.15 / len(values):
        return Ticks(evenly, labels, numbers=True), False
    return Ticks(numbers.tolist(), labels, numbers=True), is_log


def _moved(axes: Axes, inches: float) -> Any:
    """Return coordinates that set a line aside from its neighbours, and leave its data as they are."""
    return axes.transData + ScaledTranslation(inches, 0, axes.figure.dpi_scale_trans)


def _draw_line(axes: Axes, line: pd.DataFrame, look: dict[str, Any], aside: float) -> None:
    x, estimate, lower, upper = line.sort_values("x")[["x", "estimate", "lower", "upper"]].to_numpy(float).T
    if len(x) > _MOST_BARS and look["ls"]:
        axes.plot(x, estimate, color=look["color"], ls=look["ls"])
        axes.fill_between(x, lower, upper, color=look["color"], alpha=0.2, lw=0)
    else:
        bars = [estimate - lower, upper - estimate]
        axes.errorbar(x, estimate, bars, elinewidth=0.7, mew=0.8, transform=_moved(axes, aside), **look)


def coverage_curves(rows: pd.DataFrame, methods: Sequence[str]) -> Figure:
    """Plot coverage against the nominal level, with a line for each method and scenario."""
    by_parameter = _with_interval(rows, True).assign(x=rows["level"]).groupby("parameter", sort=False)
    sheet, is_few = Sheet(by_parameter.ngroups, None), rows["scenario"].nunique() <= _MOST_LINES
    levels = sorted(rows["level"].unique())
    for panel, (parameter, curves) in zip(sheet.panels, by_parameter, strict=True):
        panel.title, panel.percent = words.of_parameter(str(parameter)), True
        panel.ticks = Ticks(levels, [f"{100 * level:.6g}%" for level in levels], numbers=True)
        panel.axes.axline((0.5, 0.5), slope=1, color=style.GREY, lw=0.7)
        for method, points in curves.sort_values("x").groupby("method", sort=False):
            look = style.method_look(str(method), methods) | {"ls": "-"}
            if is_few:
                for _, line in points.groupby("scenario"):
                    _draw_line(panel.axes, line, look, 0)
            else:
                lines = points.pivot(index="x", columns="scenario", values="estimate")
                panel.axes.plot(lines.index, lines.to_numpy(), color=look["color"], lw=0.4)
    sheet.set_range(sheet.panels, "x", np.array(levels))
    sheet.set_range(
        sheet.panels, "y", np.append(by_parameter.obj[["lower", "upper"]].to_numpy(float), levels)
    )
    sheet.share_x()
    sheet.share_y()
    sheet.legend = style.method_handles(rows["method"].unique(), methods)
    return sheet.finish("Nominal level", "Coverage")
