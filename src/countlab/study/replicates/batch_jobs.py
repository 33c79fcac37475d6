"""The work of the jobs that make batches: simulating, compiling and fitting."""

import time
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from netCDF4 import Dataset

from countlab.io.netcdf import standard_attrs, to_json
from countlab.study.manifest import Manifest, Method, Scenario
from countlab.study.plugins.outcome import TRIAL_REPLICATES, stop_if_hopeless
from countlab.study.replicates.fitting import Fitter
from countlab.study.replicates.reuse import reuse_batch
from countlab.study.storage.data import read_data, write_data
from countlab.study.storage.files import create
from countlab.study.storage.summaries import Record, SummaryWriter, write_summaries
from countlab.study.storage.traces import write_draws


def simulate_batch(study: Manifest, results: Path, scenario: Scenario, replicates: range) -> None:
    from countlab.study.sources.source import open_source  # needs pydantic, which fit jobs do without

    started = time.process_time()
    source = open_source(scenario, Path(study.folder))
    model, drawn = source.model, [source.draw(replicate) for replicate in replicates]
    attrs = standard_attrs(model=model.name, priors=scenario.priors, sampler="none", seed=scenario.seed)
    attrs |= {"truth": to_json(scenario.truth), "cpu_seconds": time.process_time() - started}
    write_data(results / scenario.data, replicates, drawn, model, attrs)


def compile_samplers(study: Manifest) -> None:
    """Fill the cache of machine code for every sampler that the study uses."""
    from countlab.study.sources.source import open_source

    done = set()
    for scenario in study.scenarios.values():
        for method in scenario.methods.values():
            if (kind := (method.model, method.sampler, method.estimator, len(scenario.coefs))) not in done:
                done.add(kind)
                with Fitter(scenario, method, Path(study.folder)) as fitter:
                    fitter.warm_up(open_source(scenario, Path(study.folder)).draw(0)[0])


def fit_batch(
    study: Manifest, results: Path, fitter: Fitter, replicates: range, on_fit: Callable[[Record], None]
) -> None:
    """The summaries are written last: once they exist, the batch is finished."""
    scenario, method = fitter.scenario, fitter.method
    attrs, writer = fit_attrs(fitter), SummaryWriter(method.stored_levels)
    if reuse_batch(results, fitter, replicates, attrs, on_fit):
        return
    started, in_workers, failures = time.process_time(), 0.0, 0
    # Jobs start in any order, so each looks out for a broken function in its own first fits.
    opening = min(TRIAL_REPLICATES, len(replicates)) if method.function and not fitter.has_begun else 0
    with create(results / method.traces, replicates, attrs) if method.traces else nullcontext() as traces:
        for row, (data, values) in enumerate(read_data(results / scenario.data, replicates)):
            if not fitter.has_begun:
                fitter.warm_up(data)
            record = fitter.fit(replicates[row], data, values)
            writer.add(record)
            if traces is not None and record.outcome.draws:
                _keep_draws(traces, row, record, fitter)
            if method.function:
                in_workers += record.cpu_seconds
                attrs |= {"versions": to_json(record.outcome.versions)} if record.outcome.versions else {}
            if row < opening:
                failures += record.status == "failed"
                if failures == opening:
                    _give_up_if_hopeless(study, scenario, method)
            on_fit(record)
    attrs["cpu_seconds"] = time.process_time() - started + in_workers
    write_summaries(results / method.summaries, replicates, writer.summaries(fitter.quantities), attrs)


def fit_attrs(fitter: Fitter) -> dict[str, Any]:
    method = fitter.method
    attrs = standard_attrs(
        model=(fitter.model or fitter.true_model).name,
        priors=method.priors,
        sampler=str(method.sampler or method.function or "none"),
        seed=fitter.scenario.seed,
    )
    return attrs | method.mcmc | {"method": method.name}


def _keep_draws(file: Dataset, row: int, record: Record, fitter: Fitter) -> None:
    quantities, everything = fitter.quantities, fitter.scenario.traces == "all"
    groups = {"posterior": record.estimates}
    if (chains := record.outcome.chains) and record.estimates:
        if fitter.method.mcmc["warmup"]:
            groups["warmup_posterior"] = chains.warmup_posterior
        if everything:
            groups["sample_stats"] = chains.stats
    for group, draws in groups.items():
        described = fitter.fitted_quantities if group == "warmup_posterior" else quantities
        kept = {n: a for n, a in draws.items() if everything or described[n].parameter.level == "population"}
        write_draws(file, group, row, kept, described)


def _give_up_if_hopeless(study: Manifest, scenario: Scenario, method: Method) -> None:
    """Stop the run if a function fails on the first replicates here, and on one of every other scenario.

    A method that fails only in hard scenarios is a finding, so the study goes on.
    """
    from countlab.study.sources.source import open_source

    folder = Path(study.folder)
    first, outcomes = range(min(TRIAL_REPLICATES, scenario.replicates)), []
    others = [
        other for other in study.scenarios.values() if other is not scenario and method.name in other.methods
    ]
    spread = others[:: len(others) // TRIAL_REPLICATES + 1]
    for where, replicates in [(scenario, first), *((other, range(1)) for other in spread)]:
        source = open_source(where, folder)
        with Fitter(where, where.methods[method.name], folder) as fitter:
            for replicate in replicates:
                record = fitter.fit(replicate, *source.draw(replicate))
                if record.status != "failed":
                    return
                if record.outcome.error or record.outcome.values:  # which may be refused for their shape
                    outcomes.append(replace(record.outcome, error=record.reason))
    stop_if_hopeless(method.name, outcomes[: len(first)], len(first))
