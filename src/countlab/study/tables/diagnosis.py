"""Work out a scenario's rows of convergence.csv and identification.csv."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from countlab.data import Floats
from countlab.errors import InputError
from countlab.fits.labels import is_test
from countlab.measures.convergence import Extremes, convergence
from countlab.measures.identification import Posteriors, PriorSummary, contraction, identification
from countlab.measures.recovery import varies
from countlab.study.identity import digest
from countlab.study.manifest import Manifest, Method, Scenario
from countlab.study.storage.batches import locate
from countlab.study.storage.correlations import mean_correlations
from countlab.study.storage.estimates import POOLED_UNITS
from countlab.study.storage.summaries import Summaries, read_summaries

_OF_CHAINS = ("median", "rhat_chunked", "rhat_rank", "n_eff", "ess_bulk", "ess_tail")
# A contraction's error is about 2 (1 - contraction) / sqrt(draws), so only a low one needs many draws.
_FEW_PRIOR_DRAWS, _MANY_PRIOR_DRAWS = 500, 4000
_LOW_CONTRACTION = 0.7


class Diagnosis:
    """This makes the rows of one scenario after another. Those that share a prior draw from it once."""

    def __init__(self, study: Manifest, results: Path):
        self.study, self.results = study, results
        self._priors: dict[str, tuple[PriorSummary, str]] = {}

    def tables(self, scenario: Scenario, by_method: Mapping[str, Summaries]) -> dict[str, pd.DataFrame]:
        """Return the rows of each table that has any, by its name. Unconverged fits always count."""
        tables = {}
        for table, rows_of in (("convergence", self._convergence), ("identification", self._identification)):
            rows = [
                {"method": name} | row
                for name in sorted(scenario.fitted_methods)
                for row in rows_of(scenario, scenario.methods[name], by_method[name])
            ]
            if rows:
                tables[table] = pd.DataFrame(rows)
        return tables

    def _convergence(self, scenario: Scenario, method: Method, summaries: Summaries) -> Iterator[dict]:
        if not method.samples and np.isnan(summaries.values["median"]).all():
            return
        parts = defaultdict(list)
        for batch in self._with_all_units(scenario, method, summaries):
            for label, values in _chains_by_label(batch):
                parts[label].append(Extremes.of(values, batch.fits["status"] == "unconverged"))
        for label, values in _chains_by_label(summaries):
            worst = Extremes.joined(parts[label] or [Extremes.of(values, np.array(False))])
            if worst.n or method.samples:
                yield {"parameter": label} | convergence(values, summaries.fits["cpu_seconds"], worst)

    def _with_all_units(
        self, scenario: Scenario, method: Method, summaries: Summaries
    ) -> Iterator[Summaries]:
        """Yield the summaries or, if they may lack some units of a pool, each batch whole."""
        if max(map(len, summaries.columns_by_label().values()), default=0) < POOLED_UNITS:
            yield summaries
            return
        folder, start = self.results / method.summaries, 0
        for _, rows in locate(folder, range(scenario.replicates)):
            stop = start + rows.stop - rows.start
            yield read_summaries(folder, range(start, stop), math.inf)
            start = stop

    def _identification(self, scenario: Scenario, method: Method, summaries: Summaries) -> Iterator[dict]:
        columns = {
            each.label: k
            for k, each in enumerate(summaries.scalars)
            if not (each.pool or is_test(each.label) or each.label in scenario.estimands)
        }
        if not (labels := sorted(columns)):
            return
        places, values, interval = [columns[label] for label in labels], summaries.values, scenario.levels[0]
        median = values["median"][:, places]
        with np.errstate(invalid="ignore"):
            width = values["upper"][0][:, places] - values["lower"][0][:, places]
        posteriors = Posteriors(median, np.where(np.isnan(median), np.nan, width))
        prior, reason = self._prior(scenario, method, labels, _FEW_PRIOR_DRAWS)
        if (contraction(posteriors, prior) < _LOW_CONTRACTION).any():
            prior, reason = self._prior(scenario, method, labels, _MANY_PRIOR_DRAWS)
        folder = self.results / method.summaries
        correlation, paired = mean_correlations(folder, range(scenario.replicates), labels)
        truths = (each[~np.isnan(each)] for each in values["truth"][:, places].T)
        is_fixed = not (scenario.is_calibration or any(varies(each) for each in truths if each.size))
        found = identification(posteriors, prior, correlation, interval, is_fixed)
        partner, estimated = found["partner"], (~np.isnan(values["mean"][:, places])).sum(axis=0)
        found["partner"] = np.array([*labels, ""])[partner]
        found["n"] = np.where(partner < 0, estimated, paired[np.arange(len(labels)), partner])
        found["reason"] = np.full(len(labels), reason)
        for k, label in enumerate(labels):
            yield {"parameter": label} | {name: column[k].item() for name, column in found.items()}

    def _prior(
        self, scenario: Scenario, method: Method, labels: list[str], count: int
    ) -> tuple[PriorSummary, str]:
        """Return the summary of a method's prior, and the reason if drawing from it failed."""
        if not method.samples:
            unknown = np.full(len(labels), np.nan)
            return PriorSummary(unknown, unknown, np.outer(unknown, unknown)), ""
        of_method = method.model, method.priors, method.parameters, method.formula, method.zero
        of_data = scenario.model, scenario.design, scenario.table, scenario.formula, scenario.zero
        dispersions = method.dispersion, scenario.dispersion
        saved = scenario.design is None and scenario.truth  # A saved fit gives the design.
        key = digest(of_method, of_data, dispersions, saved, scenario.seed, scenario.levels[0], labels, count)
        if key not in self._priors:
            draws, reason = _prior_draws(scenario, method, Path(self.study.folder), count)
            table = np.column_stack([draws.get(label, np.full(count, np.nan)) for label in labels])
            self._priors[key] = PriorSummary.of(table, scenario.levels[0]), reason
        return self._priors[key]


def _chains_by_label(summaries: Summaries) -> Iterator[tuple[str, dict[str, Floats]]]:
    """Yield each scalar's or pool's diagnostics as (fit, unit) arrays, in the order of their labels."""
    for label, columns in sorted(summaries.columns_by_label().items()):
        if not is_test(label):
            yield label, {name: summaries.values[name][:, columns] for name in _OF_CHAINS}


def _prior_draws(
    scenario: Scenario, method: Method, folder: Path, count: int
) -> tuple[dict[str, Floats], str]:
    """Return draws from a method's prior, by the labels of its results, and the reason if that failed."""
    # These load the models and numba, which the tables of point estimates do without.
    from countlab.models.prior_draws import population_draws
    from countlab.study.replicates.methods.interface import Setting
    from countlab.study.replicates.methods.sampled import SampledMethod
    from countlab.study.replicates.recording import Recorder
    from countlab.study.sources.source import open_source

    runner = SampledMethod(method, Setting(scenario, folder, open_source(scenario, folder).layout))
    try:
        with np.errstate(all="ignore"):
            draws = population_draws(runner.model, runner.priors, runner.layout, count, seed=0)
    except Exception as error:  # A user's prior that fails leaves cells empty, and must not cost the tables.
        return {}, str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    matching = Recorder(runner).matching
    by_label = {
        scalar.label: column
        for name, values in matching.estimates(draws, 1).items()
        for scalar, column in zip(
            matching.quantities[name].scalars(name), values.reshape(count, -1).T, strict=True
        )
    }
    return by_label, ""
