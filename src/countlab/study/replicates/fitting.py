"""One method's fit to one replicate, summarised while its draws are in memory."""

import time
import warnings
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from countlab.data import CountData, Design, Floats, Values
from countlab.diagnostics import compile_diagnostics, summarise, unconverged
from countlab.errors import InputError
from countlab.formula.estimability import check_estimable
from countlab.formula.frames import to_frame
from countlab.measures.calibration.overflow import OVERFLOW_REASON, overflows
from countlab.measures.calibration.ranks import Rank, rank_fit
from countlab.measures.quantities import Quantity, parameters_of
from countlab.models.checks import resolve_priors
from countlab.models.sampling import Draws, Mcmc, sample
from countlab.study.identity import stream
from countlab.study.manifest import Method, Scenario
from countlab.study.plugins.code import load_model
from countlab.study.plugins.worker import Worker
from countlab.study.replicates.by_label import UNMATCHED_SUFFIX, Alignment, is_truly_zero, split_by_label
from countlab.study.replicates.estimands import derive
from countlab.study.replicates.matching import match
from countlab.study.sources.coding import Coder, columns_of
from countlab.study.storage.summaries import Record

_TRIAL = Mcmc(chains=1, draws=4, warmup=8)


def _poor_mixing(owners: np.ndarray, statistics: dict[str, Floats], failing: np.ndarray) -> str:
    rhat, bulk, tail = (statistics[name][failing] for name in ("rhat_rank", "ess_bulk", "ess_tail"))
    names = ", ".join(dict.fromkeys(owners))
    if np.isnan(bulk).any():
        return f"A chain of {names} is constant, or has too few draws."
    return (
        f"Poor mixing of {names}: R-hat up to {rhat.max():.2f}, "
        f"bulk ESS down to {bulk.min():.0f}, tail ESS down to {tail.min():.0f}."
    )


def _check_estimable(design: Design) -> None:
    try:
        check_estimable(design)
    except InputError as error:  # its advice is for one table, and not for a draw that came out badly
        raise InputError(f"In this data set, {str(error).partition('. ')[0]}.") from None


class Fitter(ExitStack):
    """Fits one method in one scenario. Use it as a context manager, which ends any worker process."""

    def __init__(self, scenario: Scenario, method: Method, folder: Path):
        super().__init__()
        self.scenario, self.method, self.folder = scenario, method, folder
        self.true_model = load_model(scenario.model, folder)
        self.model = load_model(method.model, folder) if method.model else None
        self.quantities: dict[str, Quantity] = {}
        """Every quantity met so far, by the name that it is reported under."""
        self.fitted_quantities: dict[str, Quantity] = {}
        """The fitted model's parameters, by their own names."""
        self.coder: Coder | None = None
        """For a method with a formula of its own."""
        self.alignment: Alignment | None = None
        self.has_begun = False
        if not self.model:
            self.worker = self.enter_context(
                Worker(str(method.function), folder, method.options, method.time_limit)
            )

    def prepare(self, layout: Design) -> None:
        """Bind the models, given any of the scenario's designs."""
        if self.quantities:
            return
        method, estimands, same = self.method, self.scenario.estimands, self.model is self.true_model
        true_model = self.true_model = self.true_model.bind(layout)
        self.quantities = parameters_of(true_model, layout)
        self.true_names = {*estimands, *self.quantities}
        if self.model:
            if method.formula is not None:
                from countlab.study.sources.analysis import method_coder  # these two need pydantic
                from countlab.study.sources.source import open_source

                source = open_source(self.scenario, self.folder)
                self.coder = method_coder(source, self.model, method.formula, method.zero)
            design = self.coder.layout if self.coder else layout
            self.model = true_model if same and not self.coder else self.model.bind(design)
            self.priors = resolve_priors(self.model, method.priors, len(design.coefs))
            self.mcmc, self.fitted_quantities = Mcmc(**method.mcmc), parameters_of(self.model, design)
            if self.coder or true_model.for_design:
                self.alignment = Alignment(
                    true_model, layout, self.model, design, method.parameters, estimands
                )
                self.quantities = self.alignment.quantities
        self.quantities |= {name: Quantity.of_estimand(name) for name in estimands}

    def analysed(self, data: CountData) -> CountData:
        """The data set with the design that the method fits."""
        return CountData(data.y, self.coder.code(columns_of(data.design))) if self.coder else data

    def warm_up(self, data: CountData) -> None:
        """Compile or load the machine code, so that no fit's CPU time includes that."""
        self.prepare(data.design)
        compile_diagnostics()
        if self.model and not overflows(data):
            with suppress(Exception), warnings.catch_warnings(action="ignore"):  # the real fit will report it
                allowed = self.analysed(CountData(np.maximum(data.y, self.model.min_count), data.design))
                sample(self.model, allowed, self.priors, seed=0, sampler=self.method.sampler, mcmc=_TRIAL)

    def fit(self, replicate: int, data: CountData, values: Values) -> Record:
        """Never raises for a fault of the method: the record says what went wrong."""
        self.prepare(data.design)
        self.has_begun = True
        with np.errstate(all="ignore"):
            derived = derive(self.scenario.estimands, values, data.design, self.true_model)
        truth = values | derived
        record = Record(self.alignment.truth(truth) | derived if self.alignment and values else dict(truth))
        if values and overflows(data):
            return replace(record, reason=OVERFLOW_REASON)
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                analysed = self.analysed(data)
                if self.coder or self.true_model.for_design:
                    _check_estimable(analysed.design)
                results = (self._sample if self.model else self._call)(record, replicate, analysed)
                if results:
                    matched = self._summarise(record, results, data.design, analysed.design)
                    if self.scenario.is_calibration and not record.points:
                        record.ranks = self._rank(replicate, data, analysed, truth, matched)
            except MemoryError:
                raise  # a fault of this run, which must not be stored as the method's
            except Exception as error:
                record.status, record.estimates, record.statistics, record.ranks = "failed", {}, {}, {}
                known = isinstance(error, InputError)
                record.reason = str(error) if known else f"{type(error).__name__}: {error}"
        raised = (f"{each.category.__name__}: {each.message}" for each in caught)
        record.warnings = tuple(dict.fromkeys([*record.warnings, *raised]))
        return record

    def _seed(self, replicate: int, *purpose: str) -> np.random.SeedSequence:
        return stream(self.scenario.stream, replicate, self.method.name, *purpose)

    def _draw(self, data: CountData, seed: np.random.SeedSequence, mcmc: Mcmc) -> Draws:
        assert self.model
        options: dict[str, Any] = {"init": self.method.init, "save_warmup": self.method.save_warmup}
        return sample(
            self.model, data, self.priors, seed=seed, sampler=self.method.sampler, mcmc=mcmc, **options
        )

    def _sample(self, record: Record, replicate: int, data: CountData) -> Values:
        assert self.model
        if data.y.min() < self.model.min_count:
            raise InputError(f"The data has counts below {self.model.min_count}, which the model rules out.")
        started = time.process_time()
        try:
            record.draws = self._draw(data, self._seed(replicate), self.mcmc)
        finally:
            record.cpu_seconds = time.process_time() - started
        for name, draws in record.draws.posterior.items():
            if not np.isfinite(draws).all():
                raise InputError(f"The sampler gave draws of {name} that are not finite.")
        return record.draws.posterior

    def _call(self, record: Record, replicate: int, data: CountData) -> Values | None:
        named = bool(self.true_model.for_design)
        outcome = record.outcome = self.worker.run(to_frame(data, named), self._seed(replicate))
        record.reason, record.warnings = outcome.error or "", outcome.warnings
        record.cpu_seconds, record.points = outcome.cpu_seconds, outcome.draws is None
        if named and outcome.draws:
            true = parameters_of(self.true_model, data.design)
            return split_by_label(outcome.draws, outcome.labels, true, self.method.parameters)
        return None if outcome.error else outcome.draws or outcome.points

    def _rename(
        self, results: Values, design: Design, analysed: Design, leading: int
    ) -> tuple[Values, Values]:
        """The estimates along the true parameters and estimands, and then all that are reported."""
        estimands, true_model = self.scenario.estimands, self.true_model
        others: Values = {}
        if self.alignment:
            reported = self.alignment.estimates(results)
            matched = self.alignment.on_truth(reported)
        else:
            matched, unmatched = match(
                results, self.method.parameters, true_model, design, leading, self.model, estimands
            )
            reported, others = matched, {name: results[name] for name in unmatched if name in results}
        derived: Values = {}
        if leading == 2 and estimands:
            as_fitted = (results, analysed) if self.model else None
            with np.errstate(all="ignore"):
                derived = derive(estimands, matched, design, true_model, 2, self.model, as_fitted)
        others = {self._register(name, array.shape[leading:]): array for name, array in others.items()}
        return derived | matched, derived | reported | others

    def _summarise(self, record: Record, results: Values, design: Design, analysed: Design) -> Values:
        """Returns the estimates along the true parameters."""
        leading = 1 if record.points else 2
        matched, record.estimates = self._rename(results, design, analysed, leading)
        if record.truth and not self.model:
            absent = (name for name in record.estimates if is_truly_zero(name, self.true_model))
            record.truth |= {name: 0.0 for name in absent if name not in self.method.parameters}
        flat = [array.reshape(*array.shape[:leading], -1) for array in record.estimates.values()]
        joined = np.concatenate(flat, axis=-1)
        if record.points:
            record.statistics = dict(zip(("mean", "sd", "lower", "upper"), joined, strict=True))
            record.status = "ok"
            return matched
        record.statistics = summarise(joined, self.method.stored_levels)
        owners = np.repeat(list(record.estimates), [array.shape[-1] for array in flat])
        judged = ~np.isin(owners, list(self.scenario.estimands)) & ~np.isnan(record.statistics["mean"])
        failing = judged & unconverged(record.statistics)
        record.status = "unconverged" if failing.any() else "ok"
        if failing.any():
            record.reason = _poor_mixing(owners[failing], record.statistics, failing)
        return matched

    def _register(self, name: str, shape: tuple[int, ...]) -> str:
        """Describe a parameter without a true counterpart, under a name that no true one has."""
        quantity = self.fitted_quantities.get(name) or Quantity.of_shape(name, shape)
        if is_truly_zero(name, self.true_model) and "sigma[" in name:
            quantity = Quantity.of_estimand(name)
        if name in self.true_names:
            name += UNMATCHED_SUFFIX
        if self.quantities.setdefault(name, quantity).coords != quantity.coords:
            raise InputError(f"The shape of '{name}' differs from one data set to the next.")
        return name

    def _rank(
        self, replicate: int, data: CountData, analysed: CountData, truth: Values, matched: Values
    ) -> dict[str, Rank]:
        def rerun(factor: int) -> Values:
            mcmc = replace(self.mcmc, thin=self.mcmc.thin * factor, warmup=(self.mcmc.warmup or 0) * factor)
            draws = self._draw(analysed, self._seed(replicate, "longer", str(factor)), mcmc)
            return self._rename(draws.posterior, data.design, analysed.design, 2)[0]

        rng = np.random.default_rng(self._seed(replicate, "ranks"))
        return rank_fit(self.true_model, data, truth, matched, rng, rerun if self.model else None)
