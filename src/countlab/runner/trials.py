"""A few trial fits of a study's methods: what a replicate costs, and how many a target will need."""

import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from countlab.measures.stopping import likely_size
from countlab.study.manifest import Manifest, Method, Scenario
from countlab.study.replicates.batch_jobs import fit_batch, simulate_batch
from countlab.study.replicates.fitting import Fitter
from countlab.study.storage.estimates import as_rows, label, load_summaries
from countlab.study.tables.scenario_measures import population_measures

_TRIED_SCENARIOS = 6
_SECONDS, _MOST_FITS = 0.5, 20
_TARGET_FACTOR = 5  # a trial that must also show the measures is this much longer


@dataclass(frozen=True)
class Rate:
    """For one replicate, but for `file`, the bytes that a batch takes however few it holds."""

    seconds: float
    disk: float
    file: float
    table: float = 0.0


@dataclass(frozen=True)
class Trials:
    """`rates` goes by scenario and method, with None for simulating. `replicates` is each likely size."""

    rates: dict[tuple[str, str | None], Rate]
    replicates: dict[str, int]


@dataclass(frozen=True, eq=False)
class _Trial:
    """One batch. Its rates are totals until `_try` divides them."""

    simulating: Rate
    fitting: Rate
    fits: int
    measures: pd.DataFrame


def run_trials(study: Manifest) -> Trials:
    """A few scenarios are tried, from cheapest to dearest. The others scale from the nearest of those."""
    found = Trials({}, study.replicates)
    for name in sorted({name for scenario in study.scenarios.values() for name in scenario.methods}):
        having = [scenario for scenario in study.scenarios.values() if name in scenario.methods]
        having.sort(key=lambda scenario: scenario.methods[name].cost.seconds)
        count = min(_TRIED_SCENARIOS, len(having))
        positions = {k * (len(having) - 1) // max(1, count - 1) for k in range(count)}
        tried = {k: _try(study, having[k], having[k].methods[name]) for k in positions}
        for position, scenario in enumerate(having):
            nearest = min(tried, key=lambda k: abs(k - position))
            trial = tried[nearest]
            scale = scenario.methods[name].cost.seconds / having[nearest].methods[name].cost.seconds
            for key, rate in ((None, trial.simulating), (name, trial.fitting)):
                found.rates[scenario.id, key] = replace(rate, seconds=rate.seconds * scale)
            if target := scenario.target:
                sizes = trial.fits, scenario.replicates, target["max"]
                size = likely_size(trial.measures, target["mcse"], *sizes, scenario.levels[0])
                found.replicates[scenario.id] = max(found.replicates[scenario.id], size)
    return found


def _try(study: Manifest, scenario: Scenario, method: Method) -> _Trial:
    """The rates of simulating and of fitting, from a batch of one and a batch of a few."""
    fits = min(max(int(_SECONDS / method.cost.seconds), 2), _MOST_FITS)
    fits *= _TARGET_FACTOR if scenario.target else 1
    with Fitter(scenario, method, Path(study.folder)) as fitter:
        one, few = _run_batch(study, fitter, 1), _run_batch(study, fitter, fits)  # the first also compiles

    def each(first: Rate, total: Rate) -> Rate:
        disk = (total.disk - first.disk) / (fits - 1)
        return Rate(total.seconds / fits, disk, first.disk - disk, total.table / fits)

    return replace(
        few, simulating=each(one.simulating, few.simulating), fitting=each(one.fitting, few.fitting)
    )


def _run_batch(study: Manifest, fitter: Fitter, fits: int) -> _Trial:
    method, replicates = fitter.method, range(fits)
    scenario = replace(fitter.scenario, replicates=fits, methods={method.name: method})
    with tempfile.TemporaryDirectory() as name:
        results, started, in_worker = Path(name), time.process_time(), []
        simulate_batch(study, results, scenario, replicates)
        simulated, data = time.process_time(), _size(results)
        fit_batch(study, results, fitter, replicates, lambda record: in_worker.append(record.cpu_seconds))
        seconds = time.process_time() - simulated + (sum(in_worker) if method.function else 0)
        rows = as_rows(load_summaries(results, scenario, method, replicates), replicates)
        table = len(label(rows, study, scenario).to_csv(header=False))
        fitting = Rate(seconds, _size(results) - data, 0, table)
        return _Trial(
            Rate(simulated - started, data, 0), fitting, fits, population_measures(results, scenario)
        )


def _size(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*.nc"))
