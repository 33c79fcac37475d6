"""This checks what a user asks of `StudyResults.figure` and `table`, and picks the rows for it."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from difflib import get_close_matches
from numbers import Real
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties

from countlab.errors import CountlabWarning, InputError, suggest
from countlab.fits.labels import first_few, mirrors, parameter_of
from countlab.measures.quantities import find_label
from countlab.report import charts, style, words
from countlab.report.exports import as_html, as_latex, as_markdown
from countlab.report.figures.sheet import CrowdedError, Size
from countlab.report.numbers import setting
from countlab.report.tables import EVERY_NAME, PROPORTIONS, REJECTIONS, SHARES, measures_table
from countlab.report.view import StudyView

Names = str | Sequence[str] | None
RECOVERY = "recovery"
_FORMATS = {"latex": as_latex, "markdown": as_markdown, "html": as_html}
_USUAL_MEASURES = ("bias", "median_bias", "empirical_se", "rmse", "coverage", "width")
_MOST_UNASKED, _MOST_PARAMETERS = 12, 48
_LONGEST_SIDE = 50
_LEAST_AREA, _READABLE = 1.2, 7  # A parameter that was not asked for gets so many square inches and points.
_NEEDS = {
    ("recovery_", "extreme_"): "a truth that varies between groups or replicates",
    ("rhat_", "n_eff", "ess_"): "a method that gives draws",
    ("contraction",): "a method with a prior",
}


class Selection:
    """These are the parameters, methods and scenarios that were asked for, and the labels to give them."""

    def __init__(
        self,
        view: StudyView,
        parameters: Names,
        methods: Names,
        where: Mapping[str, Any] | None,
        labels: Mapping[str, str] | None,
    ):
        self.view = view
        self.known = list(dict.fromkeys([*view.in_order(view.measures["parameter"]), *view.population]))
        named = [self._scalars(name) for name in _listed("parameters", parameters)]
        self.parameters = list(dict.fromkeys(label for each in named for label in each))
        self.wanted = named
        """Each name that was given stands for one of these lists of scalars."""
        chosen = [_known("method", name, view.methods) for name in _listed("methods", methods)]
        self.methods = chosen or list(view.methods)
        self.scenarios = self._scenarios(_mapping("where", where))
        keys = [*self.known, *map(parameter_of, self.known), *view.scenarios.keys, *view.study.labels]
        keys += [words.METHODS + name for name in view.methods]
        given = _mapping("labels", labels).items()
        self.labels = view.study.labels | {_known("key", key, keys): str(label) for key, label in given}

    def _scalars(self, name: str) -> list[str]:
        """Return the scalars that a name stands for. That of a vector, such as `b`, stands for all of it."""
        for spelling in (name, *mirrors(name)):
            if (position := find_label(spelling, self.known)) is not None:
                return [self.known[position]]
        entries = [label for label in self.known if parameter_of(label) == name]
        return entries or [_known("parameter", name, self.known)]

    def _scenarios(self, where: Mapping[str, Any]) -> list[str]:
        factors = self.view.scenarios.factors
        for key, given in where.items():
            known = list(factors[self.key(key)].cat.categories)
            is_several = isinstance(given, list | tuple | range | np.ndarray) and setting(given) not in known
            values = [setting(value) for value in (given if is_several else [given])]
            factors = factors[factors[key].isin([_known(f"{key} of", value, known) for value in values])]
        if factors.index.empty:
            raise InputError(f"No scenario has all of {setting(dict(where))}.")
        return list(factors.index)

    def key(self, key: str) -> str:
        return _known("varied key", key, self.view.scenarios.keys)

    def among(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Return the chosen rows in the order given, or else in the study's."""
        rows = rows[rows["scenario"].isin(self.scenarios)]
        return charts.in_order(rows, self.parameters or self.known, self.methods)

    def rows_of(self, measure: str) -> pd.DataFrame:
        """Return a measure's chosen rows. As in `performance.csv`, `power` includes the false positives."""
        measures = self.view.measures
        rows = measures[measures["measure"].isin(REJECTIONS if measure == "power" else [measure])]
        if rows.empty:
            need = next((what for starts, what in _NEEDS.items() if measure.startswith(starts)), "")
            why = f" It needs {need}, and results of format 4 or later." if need else ""
            has = ", ".join(sorted(measures["measure"].unique()))
            raise InputError(f"This study has no '{measure}'.{why} It has: {has or 'no measures'}.")
        return self.among(rows)

    def require(self, rows: pd.DataFrame, what: str) -> None:
        """Refuse a choice that leaves no rows, or none of a parameter that was named."""
        present = set(rows["parameter"])
        lacking = [labels[0] for labels in self.wanted if present.isdisjoint(labels)]
        if lacking or rows.empty:
            whose = f" of {first_few(lacking)}" if lacking else ""
            methods = f" under {first_few(self.methods)}" if self.methods != list(self.view.methods) else ""
            where = " in those scenarios" if len(self.scenarios) < len(self.view.scenarios) else ""
            raise InputError(f"The study has no {what}{whose}{methods}{where}.")

    def drawn(self, rows: pd.DataFrame, draw: Callable[[pd.DataFrame], Figure], size: Size | None) -> Figure:
        """Draw the parameters that were named, or else as many as have room, the report's own first."""
        present = list(rows["parameter"].unique())
        if self.parameters:
            if len(present) > _MOST_PARAMETERS:
                raise InputError(
                    f"That is {len(present):,} parameters, and a figure holds {_MOST_PARAMETERS}."
                )
            return draw(rows)
        found, shown = self._with_room(rows, draw, size)
        if left_out := [name for name in present if name not in shown]:
            warnings.warn(
                f"The figure has room for {len(shown)} of {len(present):,} parameters, and leaves out "
                f"{first_few(left_out)}. Choose its panels with parameters=.",
                CountlabWarning,
                stacklevel=4,
            )
        return found

    def _with_room(
        self, rows: pd.DataFrame, draw: Callable[[pd.DataFrame], Figure], size: Size | None
    ) -> tuple[Figure, list[str]]:
        first = self.view.drawn + self.view.pooled
        ranked = sorted(rows["parameter"].unique(), key=lambda name: name not in first)[:_MOST_UNASKED]
        if size:
            ranked = ranked[: math.ceil(size[0] * size[1] / _LEAST_AREA)]
        readable = min(_READABLE, FontProperties(size=mpl.rcParams["axes.labelsize"]).get_size())
        while size and len(ranked) > 1:
            with suppress(CrowdedError):
                found = draw(rows[rows["parameter"].isin(ranked)])
                if found.axes[0].xaxis.label.get_fontproperties().get_size() >= readable:
                    return found, ranked
            ranked = ranked[: 2 * len(ranked) // 3]
        return draw(rows[rows["parameter"].isin(ranked)]), ranked


def figure(chosen: Selection, measure: str, x: str | None, size: Any) -> Figure:
    view = chosen.view
    _known("measure", measure, [RECOVERY, *_names(view)])
    along, size = None if x is None else chosen.key(x), _checked_size(size)
    if measure == RECOVERY:
        rows, chart = _points(chosen, along), charts.of_estimates
    else:
        rows, chart = chosen.rows_of(measure), charts.of_measure
    chosen.require(rows, "estimates with a mean and a true value" if measure == RECOVERY else f"'{measure}'")
    if measure in REJECTIONS and not chosen.parameters and rows["parameter"].isin(view.effects).any():
        rows = rows[rows["parameter"].isin(view.effects)]
    with words.using(chosen.labels), style.styled(own_type=False):
        return chosen.drawn(rows, lambda shown: chart(view, shown, along, size), size)


def _points(chosen: Selection, along: str | None) -> pd.DataFrame:
    view = chosen.view
    pools = chosen.among(view.performance[view.performance["parameter"].isin(view.pooled)])
    lower = [charts.lower_level_points(view, pools, along)] if len(pools) else []
    return chosen.among(pd.concat([charts.population_points(view), *lower]))


def table(chosen: Selection, measures: Names, format: str) -> str:
    view = chosen.view
    export = _FORMATS[_known("format", format, _FORMATS)]
    named = [_known("measure", name, _names(view)) for name in _listed("measures", measures)]
    if not named:
        present = chosen.among(view.measures)["measure"].unique()
        named = [name for name in _USUAL_MEASURES if name in present] or list(present)
    with words.using(chosen.labels):
        parts = {name: chosen.rows_of(name) for name in named}
        titles = {
            name: charts.name_of(rows) + ", %" * (name in SHARES) for name, rows in parts.items() if len(rows)
        }
        found = [rows.assign(measure=name) for name, rows in parts.items()]
        rows = chosen.among(pd.concat(found) if found else view.measures)
        chosen.require(rows, " or ".join(f"'{name}'" for name in named) or "measures")
        for name in parts.keys() - titles.keys():
            chosen.require(parts[name], f"'{name}'")
        caption = f"{view.title}. Monte Carlo standard errors are in brackets, and n counts the replicates."
        if (rows["measure"].isin(PROPORTIONS) & rows["estimate"].isin([0, 1])).any():
            caption += " A share of 0% or 100% has its 95% interval instead."
        shown, _ = measures_table(rows, view.scenarios.among(rows), titles, caption, view.row_labels)
        return export(words.in_table(shown))


def _names(view: StudyView) -> list[str]:
    return list(dict.fromkeys([*EVERY_NAME, *view.measures["measure"].unique()]))


def _known(kind: str, name: object, known: Iterable[str]) -> str:
    """Return a name if it is known, and else refuse it with the near ones."""
    options, text = list(dict.fromkeys(known)), str(name)
    if isinstance(name, str) and name in options:
        return name
    within = [option for option in options if len(text) > 2 and text.casefold() in option.casefold()]
    near = list(dict.fromkeys([*get_close_matches(text, options, 4, 0.7), *within]))[:6]
    remedy = suggest(name, options[:40])
    if near and not kind.endswith(" of"):
        remedy = f"Did you mean {' or '.join(map(repr, near))}?"
    raise InputError(f"There is no {kind} '{name}'. {remedy}")


def _listed(argument: str, names: Names) -> list[str]:
    if names is None:
        return []
    found = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if not found or not all(isinstance(name, str) for name in found):
        raise InputError(f"{argument} takes a list of one name or more, and not {names!r:.60}.")
    return list(dict.fromkeys(map(str, found)))


def _mapping(argument: str, given: Any) -> Mapping[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{argument} takes a dictionary, and not {given!r:.60}.")
    return given or {}


def _checked_size(size: Any) -> Size | None:
    if size is None:
        return None
    sides = list(size) if isinstance(size, Iterable) else []
    if len(sides) != 2 or not all(isinstance(x, Real) and 0 < float(x) <= _LONGEST_SIDE for x in sides):
        raise InputError(
            f"size is a width and a height of up to {_LONGEST_SIDE} inches, such as (3.5, 2.5), and not "
            f"{size!r:.60}."
        )
    return float(sides[0]), float(sides[1])
