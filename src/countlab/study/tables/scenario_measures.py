"""Work out everything that is measured within one scenario."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from countlab.data import Floats
from countlab.fits.labels import is_test, parameter_of
from countlab.measures.comparisons import compare
from countlab.measures.descriptives import describe
from countlab.measures.monte_carlo import Measure, share_of
from countlab.measures.performance import Estimates, can_cover, measure, measure_test, rejects
from countlab.measures.quantities import Scalar
from countlab.measures.significance import Null, is_significant
from countlab.measures.stopping import next_size, targets_met
from countlab.study.manifest import Manifest, Method, Scenario
from countlab.study.replicates.statistics import statistics_of
from countlab.study.storage.estimates import POOLED_UNITS, as_rows, counted, is_dropped, label, load_summaries
from countlab.study.storage.summaries import ENDS, Summaries
from countlab.study.tables.diagnosis import Diagnosis

_NEAR_BOUNDARY = 1e-4  # Other programs stop just short of a boundary. This is lme4's tolerance.
_COLUMNS = ["method", "parameter", *Measure._fields]


def measure_scenario(
    study: Manifest, results: Path, scenario: Scenario, diagnosis: Diagnosis
) -> tuple[dict[str, pd.DataFrame], dict[str, Counter[str]]]:
    """Return the scenario's rows of each table, by its name, and the statuses in each folder of fits."""
    by_method = _load(results, scenario, POOLED_UNITS)
    statuses = {
        m.summaries: Counter(by_method[name].fits["status"]) for name, m in scenario.fitted_methods.items()
    }
    tables = {"performance": _performance(scenario, by_method)} | diagnosis.tables(scenario, by_method)
    if study.kind == "recovery" and any(each["unconverged"] for each in statuses.values()):
        tables["performance_other"] = _performance(with_other_choice(scenario), by_method)
    by_method = {name: counted(each, scenario) for name, each in by_method.items()}
    if study.kind != "data":
        tables |= dict(_further_tables(study, scenario, by_method, tables["performance"]))
    labelled = {name: label(table, study, scenario) for name, table in tables.items()}
    if scenario.target:
        population = _performance(scenario, by_method, pooled=False).assign(scenario=scenario.id)
        met = targets_met(population, scenario.target["mcse"])
        labelled["targets"] = met.assign(replicates=scenario.replicates)
    return labelled, statuses


def with_other_choice(scenario: Scenario) -> Scenario:
    """Return the scenario as it would be with the other value of `unconverged`."""
    return replace(scenario, unconverged="keep" if scenario.unconverged == "drop" else "drop")


def grown_size(results: Path, scenario: Scenario) -> int:
    """Return the replicates that a scenario should have after another round."""
    if not scenario.target:
        return scenario.replicates
    performance = population_measures(results, scenario)
    return next_size(performance, scenario.target["mcse"], scenario.replicates, scenario.target["max"])


def population_measures(results: Path, scenario: Scenario) -> pd.DataFrame:
    """Return the rows of `performance.csv` that a target applies to."""
    return _performance(scenario, _load(results, scenario, 0), pooled=False)


def _load(results: Path, scenario: Scenario, units: int) -> dict[str, Summaries]:
    """Return each method's summaries, with at most `units` scalars of each pool."""
    replicates = range(scenario.replicates)
    return {
        name: load_summaries(results, scenario, m, replicates, units) for name, m in scenario.methods.items()
    }


def _further_tables(
    study: Manifest, scenario: Scenario, by_method: dict[str, Summaries], performance: pd.DataFrame
) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield the name and the rows of each table that only some simulation studies call for."""
    wanted = [name for name, method in scenario.methods.items() if len(by_method) > 1 or method.samples]
    rows = {name: _comparable(by_method[name], scenario.methods[name]) for name in wanted}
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
        completed = np.array(
            [(s.fits["status"] != "failed") & ~is_dropped(s, scenario) for s in by_method.values()]
        )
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
        coverage = performance.query("measure == 'coverage'")
        suspects = set(coverage["method"][coverage["estimate"] < scenario.levels[0]])
        suspected = {name: rows[name] for name in sorted(suspects) if scenario.methods[name].samples}
        pulls = list(_prior_pulls(study, scenario, suspected)) if suspected else []
        if pulls:
            yield "prior_pull", pd.concat(pulls)


def _comparable(summaries: Summaries, method: Method) -> pd.DataFrame:
    """Return the population-level rows, and whether each is `significant`.

    Estimates that have no mean are left out, and an interval that has no coverage keeps only its width.
    """
    unmeasured = _without_mean(summaries, method)
    summaries = summaries.select([not (each.pool or each.label in unmeasured) for each in summaries.scalars])
    truth, p_value = summaries.values["truth"], summaries.values["p_value"]
    lower, upper = summaries.values["lower"].copy(), summaries.values["upper"][0]
    significant, widths = {}, {}
    for k, scalar in enumerate(summaries.scalars):
        null = Null(scalar.against, scalar.side)
        if is_test(scalar.label):
            found, untested = rejects(p_value[:, k], summaries.intervals[0]), np.isnan(p_value[:, k])
        else:
            found = is_significant(lower[0, :, k], upper[:, k], null)
            untested = np.isnan([truth[:, k], lower[0, :, k], upper[:, k]]).any(axis=0) | np.isnan(
                null.against
            )
        significant[scalar.label] = np.where(untested, np.nan, found)
        with np.errstate(invalid="ignore"):
            widths[scalar.label] = upper[:, k] - lower[0, :, k]
        lower[:, ~can_cover(truth[:, k], lower[0, :, k], null), k] = np.nan
    rows = as_rows(replace(summaries, values=summaries.values | {"lower": lower}), range(len(truth)))
    for column, by_label in (("significant", significant), ("width_of_interval", widths)):
        rows[column] = np.transpose([by_label[name] for name in sorted(by_label)]).ravel()
    return rows


def _prior_pulls(
    study: Manifest, scenario: Scenario, rows: dict[str, pd.DataFrame]
) -> Iterator[pd.DataFrame]:
    """Yield, for each method in `rows`, how far its priors explain its bias."""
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
    level: int = 0,
    replicates: np.ndarray | slice = slice(None),
    pooled: bool = True,
) -> pd.DataFrame:
    """Return the measures of each parameter that has a true value. `level` indexes the scenario's levels."""
    rows = []
    for name, summaries in by_method.items():
        method, summaries = scenario.methods[name], counted(summaries, scenario)
        found = [
            *_method_measures(scenario, method, summaries, level, replicates, pooled),
            *_statistics(scenario, method, summaries, replicates),
        ]
        rows += [(name, parameter, *row) for parameter, row in found]
    table = pd.DataFrame(rows, columns=_COLUMNS)
    return table.sort_values(["method", "parameter", "measure"], ignore_index=True)


def _statistics(
    scenario: Scenario, method: Method, summaries: Summaries, replicates: np.ndarray | slice
) -> Iterator[tuple[str, Measure]]:
    """Yield each measure of each of a method's statistics. Even a failed fit can have one, as `converged`."""
    is_kept = (summaries.fits["status"] == "ok") | (scenario.unconverged == "keep")
    for name, values in statistics_of(summaries, scenario, method).items():
        yield from ((name, row) for row in describe(np.where(is_kept, values, np.nan)[replicates]))


def _method_measures(
    scenario: Scenario,
    method: Method,
    summaries: Summaries,
    level: int,
    replicates: np.ndarray | slice,
    pooled: bool,
) -> Iterator[tuple[str, Measure]]:
    """Yield each measure of one method, with the label of its scalar, pool or test."""
    values = {name: array[level] if name in ENDS else array for name, array in summaries.values.items()}
    columns_by_label = defaultdict(list)
    for k, scalar in enumerate(summaries.scalars):
        if is_test(scalar.label):
            yield scalar.label, measure_test(values["p_value"][replicates, k], scenario.levels[level])
        elif (pooled or not scalar.pool) and not np.isnan(values["truth"][:, k]).all():
            columns_by_label[scalar.pool or scalar.label].append(k)

    status, singular = summaries.fits["status"], summaries.fits["singular"][replicates]
    reports_convergence = (
        method.model or method.choose or not _gives_points(summaries) or (status == "unconverged").any()
    )
    converged = (status == "ok")[replicates] if reports_convergence else None
    without_mean = _without_mean(summaries, method)
    for name, columns in columns_by_label.items():
        given = {key: values[key][:, columns][replicates] for key in ("truth", "mean", "sd", *ENDS)}
        first = summaries.scalars[columns[0]]
        marks = None
        if not np.isnan(singular).all():
            marks = singular == 1
            if not first.pool and name not in scenario.estimands:
                marks &= _may_be_singular(first, given["mean"].ravel())
        estimates = Estimates(**given, converged=converged, singular=marks, by_median=name in without_mean)
        for row in measure(estimates, Null(first.against, first.side)):
            if row.measure == "converged" and scenario.unconverged == "drop":  # It counts the dropped too.
                row = share_of(
                    "converged", (status[replicates] == "ok")[status[replicates] != "failed", None]
                )
            yield name, row


def _gives_points(summaries: Summaries) -> bool:
    """Say whether a method's fits are point estimates, as opposed to draws."""
    return bool(summaries.fits["points"][summaries.fits["status"] != "failed"].any())


def _without_mean(summaries: Summaries, method: Method) -> list[str]:
    """Name the parameters whose point estimates can be infinite, and so have no mean."""
    return method.without_mean if _gives_points(summaries) else []


def _may_be_singular(scalar: Scalar, estimates: Floats) -> Floats:
    """Return which estimates lie on the scalar's own boundary. One that has none shares its fit's verdict."""
    if parameter_of(scalar.label).endswith("rho"):
        return np.abs(estimates) > 1 - _NEAR_BOUNDARY
    if np.isnan(scalar.against):  # It is an sd or a dispersion.
        return (estimates < _NEAR_BOUNDARY) | (estimates > 1 / _NEAR_BOUNDARY)
    return np.ones(len(estimates), dtype=bool)
