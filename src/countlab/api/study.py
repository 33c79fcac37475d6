"""A finished study as users get it: its stored results, and the figures and tables that a paper needs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from countlab.errors import InputError
from countlab.fits.labels import arviz_order
from countlab.fits.trees import for_arviz, labelled
from countlab.study import results

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from countlab.report.view import StudyView


class StudyResults(results.StudyResults):
    """Tables are pandas data frames, read on first use. One that a study does not call for is empty."""

    def figure(
        self,
        measure: str,
        parameters: str | Sequence[str] | None = None,
        methods: str | Sequence[str] | None = None,
        x: str | None = None,
        size: tuple[float, float] | None = None,
        *,
        where: Mapping[str, Any] | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> Figure:
        """Draw a measure across the scenarios, with 95% Monte Carlo intervals, as a matplotlib figure.

        It has matplotlib's present fonts, which shrink only if the texts would not fit otherwise. Each
        method has the colour that it has in the report.

        Args:
            measure: Any measure of `performance` or `comparisons`, a column of `convergence` or
                `identification`, or `recovery` for the estimates against their truths.
            parameters: The panels, in order. `b` stands for every `b[...]`. Default: up to 12, as fit.
            methods: The methods, in order. Default: all.
            x: The grid's key for the x axis. Default: the one with most values.
            size: The width and height in inches. Default: a page's width, and as high as is needed.
            where: Only the scenarios with these values, as in `{"truth.alpha": [2, 8]}`.
            labels: Labels to add to the study file's, or to take their place.
        """
        from countlab.report import paper  # It loads matplotlib, which the tables do without.

        return paper.figure(paper.Selection(self._view, parameters, methods, where, labels), measure, x, size)

    def table(
        self,
        parameters: str | Sequence[str] | None = None,
        measures: str | Sequence[str] | None = None,
        format: str = "markdown",
        *,
        methods: str | Sequence[str] | None = None,
        where: Mapping[str, Any] | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> str:
        """Return a table as text, with each figure rounded to what its Monte Carlo error supports.

        Args:
            parameters, methods, where, labels: As for `figure`. Default: all parameters.
            measures: The columns, in order. Default: bias, empirical SE, RMSE, coverage and width.
            format: `markdown`, `html`, or `latex` for a `tabular` that needs the package booktabs.
        """
        from countlab.report import paper

        return paper.table(paper.Selection(self._view, parameters, methods, where, labels), measures, format)

    def to_arviz(self, scenario: str | None = None, replicate: int = 0, method: str | None = None) -> Any:
        """Return one fit's stored draws and its counts, as the installed ArviZ takes them.

        A study's only scenario need not be named, nor its only method that can give draws.
        """
        chosen = self._manifest.scenario(scenario)
        if not isinstance(replicate, int) and not hasattr(replicate, "__index__"):
            raise InputError(f"replicate is one whole number, and not {replicate!r}.")
        with_draws = [name for name, each in chosen.methods.items() if not (each.estimates or each.choose)]
        name = chosen.method(with_draws[0] if method is None and len(with_draws) == 1 else method).name
        tree = _tidied(self.traces(chosen.id, name, replicate))
        if "posterior" not in tree:
            fits = self.fits.set_index(["scenario", "method", "replicate"])
            status, reason = fits.loc[(chosen.id, name, replicate), ["status", "reason"]]
            why = f"Its fit failed: {reason}" if status == "failed" else "`summaries` has its estimates."
            raise InputError(f"The method '{name}' gave no draws on replicate {replicate}. {why}")
        data, _ = self.data(chosen.id, replicate)
        tree["observed_data"] = labelled({"y": (("obs",), data.y)}, data.design)
        return for_arviz(tree)

    @cached_property
    def _view(self) -> StudyView:
        from countlab.report.view import StudyView

        return StudyView(self)


def _tidied(tree: xr.DataTree) -> xr.DataTree:
    """Leave out what only other fits of the batch gave, and put the rest in the form that ArviZ needs."""
    for name, node in list(tree.children.items()):
        given = {str(key): each for key, each in node.data_vars.items() if each.notnull().any()}
        if "diverging" in given:  # Older files hold these flags as numbers.
            given["diverging"] = given["diverging"] == 1
        if given:
            group = node.to_dataset().assign(given)
            tree[name] = group[arviz_order({key: each.dims[2:] for key, each in given.items()})]
        else:
            del tree[name]
    return tree


def load_study(folder: str | Path) -> StudyResults:
    """Open a finished study, given its folder `results/<study>`. This runs none of the study's own code."""
    return StudyResults(*results.open_results(folder))
