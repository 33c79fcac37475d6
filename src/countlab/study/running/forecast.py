"""What a study will cost, from a few trial fits, and the precision that it will buy."""

import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path

from countlab.study.manifest import Manifest, Method, Scenario
from countlab.study.performance.estimates import as_rows, label, load_summaries
from countlab.study.performance.stopping import expected_mcse
from countlab.study.replicates.batch_jobs import fit_batch, simulate_batch
from countlab.study.replicates.fitting import Fitter
from countlab.study.running.ledger import pack, pending
from countlab.study.running.progress import duration

_TRIED_SCENARIOS = 6
_TRIAL_SECONDS = 0.5
_MOST_TRIAL_FITS = 20
_OTHER_JOBS = 4  # gather, measure, report, index
_JOB_START_IN_IMPORTS = 1.0  # a job imports about what this process has by the time that it plans
_REPORT_IN_IMPORTS = 10.0
_TABLE_SECONDS_PER_BYTE = 1.5e-7
_REPORT_BYTES = 2_000_000


@dataclass(frozen=True)
class Forecast:
    """`fits` counts them all, and `pending` those not yet done. Times are in seconds, and `disk` in bytes."""

    fits: int
    pending: int
    jobs: int
    cpu_seconds: float
    seconds: float
    disk: float


@dataclass(frozen=True)
class _Rate:
    """For one replicate, but for `file`, the bytes that a batch takes however few it holds."""

    seconds: float
    disk: float
    file: float
    table: float = 0.0


def describe(study: Manifest, results: Path, cores: int) -> str:
    """The forecast in words."""
    expected = forecast(study, results, cores)
    scenarios = list(study.scenarios.values())
    fewest = min(scenarios, key=lambda scenario: scenario.replicates)
    lines = {
        "scenarios": f"{len(scenarios):,}",
        "fits": f"{expected.fits:,}, of which {expected.pending:,} are still to do",
        "jobs": f"{expected.jobs:,}",
        "time": f"about {duration(expected.seconds)} on {cores} core{'s' * (cores > 1)} "
        f"({duration(expected.cpu_seconds)} of CPU time), compiling aside",
        "disk": f"about {_bytes(expected.disk)}",
    }
    if study.kind != "data":
        mcse = expected_mcse(fewest.replicates, fewest.levels[0])
        lines["Monte Carlo SE"] = (
            f"with {fewest.replicates:,} replicates, {mcse['coverage']:.2g} for a nominal coverage, at most "
            f"{mcse['power']:.2g} for power, and {mcse['bias']:.2g} empirical SEs for bias"
        )
    if any(scenario.target for scenario in scenarios):
        lines["target"] = f"these figures are for the pilot; the study may grow to {study.most_fits:,} fits"
    return "\n".join([study.name, *(f"  {name + ':':<16}{text}" for name, text in lines.items())])


def _bytes(count: float) -> str:
    unit, size = next(pair for pair in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)) if count >= pair[1])
    return f"{count / size:.{int(count < 10 * size)}f} {unit}"


def forecast(study: Manifest, results: Path, cores: int) -> Forecast:
    """A study with a target is taken at the size of its pilot."""
    start_up = time.process_time() * _JOB_START_IN_IMPORTS
    batches = list(pending(study, results, {}))
    jobs = pack(study, batches, cores)
    rates = _rates(study)
    work = (
        sum(len(b.replicates) * rates[b.scenario, b.method].seconds for b in batches) + len(jobs) * start_up
    )
    disk = tables = 0.0
    with tempfile.TemporaryDirectory() as empty:
        for batch in pending(study, Path(empty), {}):
            rate = rates[batch.scenario, batch.method]
            disk += rate.file + len(batch.replicates) * rate.disk
            tables += len(batch.replicates) * rate.table
    serial = (_OTHER_JOBS + _REPORT_IN_IMPORTS) * start_up + tables * _TABLE_SECONDS_PER_BYTE
    busy = min(cores, max(1, sum(job.fits > 0 for job in jobs)))
    fits = sum(scenario.replicates * len(scenario.methods) for scenario in study.scenarios.values())
    left = sum(job.fits for job in jobs)
    return Forecast(
        fits,
        left,
        len(jobs) + _OTHER_JOBS,
        work + serial,
        work / busy + serial,
        disk + tables + _REPORT_BYTES,
    )


def _rates(study: Manifest) -> dict[tuple[str, str | None], _Rate]:
    """A few scenarios are tried, from cheapest to dearest. The others scale from the nearest of those."""
    rates: dict[tuple[str, str | None], _Rate] = {}
    names = {name for scenario in study.scenarios.values() for name in scenario.methods}
    for name in sorted(names):
        having = [scenario for scenario in study.scenarios.values() if name in scenario.methods]
        having.sort(key=lambda scenario: scenario.methods[name].cost.seconds)
        count = min(_TRIED_SCENARIOS, len(having))
        tried = {k * (len(having) - 1) // max(1, count - 1) for k in range(count)}
        measured = {k: _try(study, having[k], having[k].methods[name]) for k in tried}
        for position, scenario in enumerate(having):
            nearest = min(tried, key=lambda k: abs(k - position))
            scale = scenario.methods[name].cost.seconds / having[nearest].methods[name].cost.seconds
            for key, rate in zip((None, name), measured[nearest], strict=True):
                rates[scenario.id, key] = replace(rate, seconds=rate.seconds * scale)
    return rates


def _try(study: Manifest, scenario: Scenario, method: Method) -> tuple[_Rate, _Rate]:
    """The rates of simulating and of fitting, from a batch of one and a batch of a few."""
    with Fitter(scenario, method, Path(study.folder)) as fitter:
        _, _, one_data, one_fit, _ = _run_batch(study, fitter, range(1))  # also compiles
        count = int(min(max(_TRIAL_SECONDS / method.cost.seconds, 2), _MOST_TRIAL_FITS))
        simulating, fitting, data, fits, table = _run_batch(study, fitter, range(1, count + 1))
    each_data, each_fit = (data - one_data) / (count - 1), (fits - one_fit) / (count - 1)
    return (
        _Rate(simulating / count, each_data, one_data - each_data),
        _Rate(fitting / count, each_fit, one_fit - each_fit, table / count),
    )


def _run_batch(study: Manifest, fitter: Fitter, replicates: range) -> tuple[float, float, int, int, int]:
    """The seconds of simulating and of fitting, and the bytes of data, of fits and of rows in the tables."""
    scenario, method = fitter.scenario, fitter.method
    with tempfile.TemporaryDirectory() as name:
        results, started, in_worker = Path(name), time.process_time(), []
        simulate_batch(study, results, scenario, replicates)
        simulated, data = time.process_time(), _size(results)
        fit_batch(study, results, fitter, replicates, lambda record: in_worker.append(record.cpu_seconds))
        fitting = time.process_time() - simulated + (sum(in_worker) if method.function else 0)
        rows = label(
            as_rows(load_summaries(results, scenario, method, replicates), replicates), study, scenario
        )
        return simulated - started, fitting, data, _size(results) - data, len(rows.to_csv(header=False))


def _size(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*.nc"))
