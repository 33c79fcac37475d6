"""A batch of fits with other estimands is made from the stored traces of the same fits."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from countlab.data import Design
from countlab.fits.labels import UNMATCHED_SUFFIX, is_test, parameter_of
from countlab.measures.quantities import Quantity
from countlab.models.interface import Model
from countlab.study.manifest import ESTIMANDS_MARK, Scenario
from countlab.study.replicates.estimands import derive
from countlab.study.replicates.fitting import Fitter
from countlab.study.replicates.summarising import summarise_in_chunks
from countlab.study.storage.batches import is_whole, locate, missing
from countlab.study.storage.correlations import MOST_CORRELATED, Correlations, read_correlations
from countlab.study.storage.data import read_data
from countlab.study.storage.files import cpu_seconds, create
from countlab.study.storage.summaries import Record, SummaryCollector, read_summaries, write_summaries
from countlab.study.storage.traces import copy_draws, write_draws


def derivable(
    scenario: Scenario, true_model: Model, model: Model | None, mapping: Mapping[str, Any], design: Design
) -> dict[str, str]:
    """Return the estimands that a method's stored traces determine, and that change nothing else in a fit.

    A function may return an estimand itself, and in a calibration study one can lengthen the chains.
    """
    if model is None or scenario.traces == "none" or scenario.is_calibration:
        return {}
    stored = [p for p in true_model.parameters if scenario.traces == "all" or p.level == "population"]
    values = {parameter.name: np.ones(parameter.shape(design)) for parameter in stored}
    counting = model if model is true_model else replace(model, expected_counts=None)
    found = derive(scenario.estimands, values, design, true_model, fitted=counting)
    taken = {*mapping.values(), *(parameter.name for parameter in model.parameters)}
    return {name: scenario.estimands[name] for name in found if name not in taken}


def reuse_batch(
    results: Path, fitter: Fitter, replicates: range, attrs: dict[str, Any], on_fit: Callable[[Record], None]
) -> bool:
    """Write the files that fitting would, if an earlier run kept these fits. Return whether one did."""
    scenario, method = fitter.scenario, fitter.method
    if not (method.samples and method.traces and (earlier := _earlier_folders(results, fitter, replicates))):
        return False
    started, (old_summaries, old_traces) = time.process_time(), earlier
    layout = next(read_data(results / scenario.data, replicates))[0].design
    fitter.prepare(layout)
    model, true_model = fitter.runner.model, fitter.runner.setting.true_model
    assert model
    estimands = derivable(scenario, true_model, model, method.parameters, layout)
    quantities = {name: Quantity.of_estimand(name) for name in estimands}
    names = {*fitter.recorder.matching.true, *(parameter.name for parameter in model.parameters)}
    lasting = names - estimands.keys()

    def lasts(label: str) -> bool:
        return parameter_of(label).removesuffix(UNMATCHED_SUFFIX) in lasting

    old, new = read_summaries(old_summaries, replicates, math.inf), SummaryCollector(method.stored_levels)
    with create(results / method.traces, replicates, attrs) as file, np.errstate(all="ignore"):
        copied = copy_draws(old_traces, replicates, file, lasts)
        for row, (data, values) in enumerate(read_data(results / scenario.data, replicates)):
            posterior = next(copied)
            record = Record(derive(estimands, values, data.design, true_model), old.fits["status"][row])
            if record.status != "failed":
                posterior = fitter.recorder.matching_of_model(data.design).on_truth(posterior, 2)
                record.estimates = derive(estimands, posterior, data.design, true_model, 2, model)
            if record.estimates:
                draws = np.stack(list(record.estimates.values()), axis=-1)
                record.statistics = summarise_in_chunks(draws, method.stored_levels, method.chunks)
                write_draws(file, "posterior", row, record.estimates, quantities)
            new.add(record)
            on_fit(record)
    summaries = old.select([lasts(scalar.label) for scalar in old.scalars]).beside(new.summaries(quantities))
    summaries = summaries.beside(old.select([is_test(scalar.label) for scalar in old.scalars]))
    labels = [scalar.label for scalar in old.scalars if not scalar.pool and lasts(scalar.label)]
    if 1 < len(labels) <= MOST_CORRELATED:
        correlations = np.concatenate(list(read_correlations(old_summaries, replicates, labels)))
        summaries = replace(summaries, correlations=Correlations(labels, correlations))
    seconds = cpu_seconds(old_summaries, replicates) + time.process_time() - started
    write_summaries(results / method.summaries, replicates, summaries, attrs | {"cpu_seconds": seconds})
    return True


def _earlier_folders(results: Path, fitter: Fitter, replicates: range) -> tuple[Path, Path] | None:
    """Find summaries and traces of these replicates that differ from the method's in estimands alone."""
    current = results / fitter.method.summaries
    stem = current.name.partition(ESTIMANDS_MARK)[0]
    for summaries in sorted(set(current.parent.glob(f"{stem}*")) - {current}):
        folders = summaries, results / "traces" / f"{summaries.name}-{fitter.scenario.traces}"
        if not missing(folders, replicates, len(replicates)) and all(
            is_whole(path) for folder in folders for path, _ in locate(folder, replicates)
        ):
            return folders
    return None
