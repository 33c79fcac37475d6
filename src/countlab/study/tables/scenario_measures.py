"""Everything that is measured within one scenario."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from countlab.fits.labels import is_test
from countlab.measures.comparisons import compare
from countlab.measures.monte_carlo import Measure
from countlab.measures.performance import Estimates, can_cover, measure, measure_test
from countlab.measures.significance import Null
from countlab.measures.stopping import next_size, targets_met
from countlab.study.manifest import Manifest, Method, Scenario
from countlab.study.storage.estimates import as_rows, label, load_summaries
from countlab.study.storage.summaries import ENDS, Summaries

_POOLED_UNITS = 200  # more units of a pool would add memory, and hardly any precision
_COLUMNS = ["method", "parameter", *Measure._fields]


def measure_scenario(
    study: Manifest, results: Path, scenario: Scenario
) -> tuple[dict[str, pd.DataFrame], Counter[str]]:
    """The scenario's rows of each table, by the table's name, and how many fits have each status."""
    by_method = _load(results, scenario, _POOLED_UNITS)
    statuses = Counter(status for summaries in by_method.values() for status in summaries.fits["status"])
    tables = {"performance": _performance(scenario, by_method)}
    if study.kind != "data":
        tables |= dict(_further_tables(study, scenario, by_method, tables["performance"]))
    labelled = {name: label(table, study, scenario) for name, table in tables.items()}
    if scenario.target:
        population = _performance(scenario, by_method, pooled=False).assign(scenario=scenario.id)
        met = targets_met(population, scenario.target["mcse"])
        labelled["targets"] = met.assign(replicates=scenario.replicates)
    return labelled, statuses


def grown_size(results: Path, scenario: Scenario) -> int:
    """The replicates that a scenario should have after another round."""
    if not scenario.target:
        return scenario.replicates
    performance = population_measures(results, scenario)
    return next_size(performance, scenario.target["mcse"], scenario.replicates, scenario.target["max"])


def population_measures(results: Path, scenario: Scenario) -> pd.DataFrame:
    """The rows of `performance.csv` that a target applies to."""
    return _performance(scenario, _load(results, scenario, 0), pooled=False)


def _load(results: Path, scenario: Scenario, units: int) -> dict[str, Summaries]:
    replicates = range(scenario.replicates)
    return {
        name: load_summaries(results, scenario, m, replicates, units) for name, m in scenario.methods.items()
    }


def _further_tables(
    study: Manifest, scenario: Scenario, by_method: dict[str, Summaries], performance: pd.DataFrame
) -> Iterator[tuple[str, pd.DataFrame]]:
    replicates = range(scenario.replicates)
    wanted = [name for name, method in scenario.methods.items() if len(by_method) > 1 or method.samples]
    rows = {name: as_rows(_coverable(by_method[name], scenario.methods[name]), replicates) for name in wanted}
    if len(by_method) > 1:
        timed = [
            frame.assign(method=name, cpu_seconds=by_method[name].fits["cpu_seconds"][frame["replicate"]])
            for name, frame in rows.items()
        ]
        compared = compare(pd.concat(timed), ["parameter"])
        yield (
            "comparisons",
            compared.sort_values(["method", "reference", "parameter"], kind="stable")[
                ["method", "reference", "parameter", *Measure._fields]
            ],
        )
        completed = np.array([summaries.fits["status"] != "failed" for summaries in by_method.values()])
        if (completed != completed[0]).any():
            yield (
                "performance_common",
                _performance(scenario, by_method, replicates=np.asarray(completed.all(axis=0))),
            )
    if len(scenario.levels) > 1:
        curve = [
            _performance(scenario, by_method, k).assign(level=interval)
            for k, interval in enumerate(scenario.levels)
        ]
        coverage = (
            pd.concat(curve).query("measure == 'coverage'").sort_values(["method", "parameter", "level"])
        )
        yield "coverage_curve", coverage[["method", "parameter", "level", "estimate", "mcse", "n"]]
    if study.kind == "recovery":
        low = performance.query("measure == 'coverage'")
        suspects = set(low["method"][low["estimate"] < scenario.levels[0]])
        suspected = {name: rows[name] for name in sorted(suspects) if scenario.methods[name].samples}
        if suspected and (pulls := list(_prior_pulls(study, scenario, suspected))):
            yield "prior_pull", pd.concat(pulls)


def _coverable(summaries: Summaries, method: Method) -> Summaries:
    """Without the intervals that have no coverage, the tests, and the estimates that have no mean."""
    unmeasured = method.without_mean if method.estimates else []
    summaries = summaries.select(
        [not (is_test(each.label) or each.label in unmeasured) for each in summaries.scalars]
    )
    truth, lower = summaries.values["truth"], summaries.values["lower"].copy()
    for k, scalar in enumerate(summaries.scalars):
        if not scalar.pool:
            lower[:, ~can_cover(truth[:, k], lower[0, :, k], Null(scalar.against)), k] = np.nan
    return replace(summaries, values=summaries.values | {"lower": lower})


def _prior_pulls(
    study: Manifest, scenario: Scenario, rows: dict[str, pd.DataFrame]
) -> Iterator[pd.DataFrame]:
    # These load the models and numba, which the other tables do without.
    from countlab.measures.prior_pull import prior_pull
    from countlab.models.checks import resolve_priors
    from countlab.study.plugins.code import load_model
    from countlab.study.sources.analysis import fitted_layout
    from countlab.study.sources.source import open_source

    folder = Path(study.folder)
    source = open_source(scenario, folder)
    for name, estimates in rows.items():
        method = scenario.methods[name]
        model, layout = fitted_layout(source, load_model(str(method.model), folder), method)
        priors = resolve_priors(model, method.priors, len(layout.coefs))
        pull = prior_pull(estimates, model, priors, layout, scenario.levels[0])
        if len(pull):
            yield pull.assign(method=name)[["method", *pull.columns]]


def _performance(
    scenario: Scenario,
    by_method: dict[str, Summaries],
    interval: int = 0,
    replicates: np.ndarray | slice = slice(None),
    pooled: bool = True,
) -> pd.DataFrame:
    """The measures of each parameter with a true value, at one of the scenario's levels."""
    rows = []
    for method, summaries in by_method.items():
        values = {
            name: array[interval] if array.ndim == 3 else array for name, array in summaries.values.items()
        }
        has_chains = not summaries.fits["points"][summaries.fits["status"] != "failed"].any()
        settings, singular = scenario.methods[method], summaries.fits["singular"][replicates]
        says = has_chains or settings.model or (summaries.fits["status"] == "unconverged").any()
        converged = (summaries.fits["status"] == "ok")[replicates] if says else None
        members = defaultdict(list)
        for k, scalar in enumerate(summaries.scalars):
            if is_test(scalar.label):
                rows.append(
                    (
                        method,
                        scalar.label,
                        *measure_test(values["p_value"][replicates, k], scenario.levels[interval]),
                    )
                )
            elif (pooled or not scalar.pool) and not np.isnan(values["truth"][:, k]).all():
                members[scalar.pool or scalar.label].append(k)
        for name, columns in members.items():
            given = {key: values[key][:, columns][replicates] for key in ("truth", "mean", "sd", *ENDS)}
            first = summaries.scalars[columns[0]]
            by_median = settings.estimates and (
                name in settings.without_mean or np.isinf(given["mean"]).any()
            )
            marks = None if np.isnan(singular).all() else singular == 1
            estimates = Estimates(**given, converged=converged, singular=marks, by_median=bool(by_median))
            found = measure(estimates, Null(first.against, first.side))
            rows += [(method, name, *row) for row in found]
    return pd.DataFrame(sorted(rows, key=lambda row: row[:3]), columns=_COLUMNS)
