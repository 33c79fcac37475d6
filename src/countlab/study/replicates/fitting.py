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
from countlab.formula.design_matrix import check_estimable
from countlab.formula.frames import to_frame
from countlab.measures.calibration.overflow import OVERFLOW_REASON, overflows
from countlab.measures.calibration.ranks import Rank, rank_fit
from countlab.measures.quantities import Quantity, parameters_of
from countlab.models.checks import resolve_priors
from countlab.models.sampling import Mcmc, sample
from countlab.models.structure import takes_terms
from countlab.study.identity import stream
from countlab.study.manifest import Method, Scenario
from countlab.study.plugins.code import load_model
from countlab.study.plugins.outcome import Outcome
from countlab.study.plugins.worker import Worker
from countlab.study.replicates.estimands import derive
from countlab.study.replicates.matching import BoundModel, Matching, match_function, match_model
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
        self.has_begun = False
        if not self.model:
            self.worker = self.enter_context(
                Worker(str(method.function), folder, method.options, method.time_limit)
            )

    def prepare(self, layout: Design) -> None:
        """Bind the models, given any of the scenario's designs."""
        if self.quantities:
            return
        method, same = self.method, self.model is self.true_model
        true_model = self.true_model = self.true_model.bind(layout)
        self.true = BoundModel(true_model, layout, self.scenario.estimands)
        self.matching = match_function(self.true, {}, {}, {})
        self._by_form: dict[str, Matching] = {}
        """A function's, for each form of result that it has returned."""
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
            self.matching = match_model(self.true, BoundModel(self.model, design), method.parameters)
        self.quantities = self.matching.quantities | {n: Quantity.of_estimand(n) for n in self.true.estimands}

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
        record = Record(self.matching.truth(truth) | derived)
        if values and overflows(data):
            return replace(record, reason=OVERFLOW_REASON)
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                analysed = self.analysed(data)
                if self.coder or takes_terms(self.true_model):
                    _check_estimable(analysed.design)
                outcome = record.outcome = self._run(replicate, analysed)
                if outcome.error:
                    raise InputError(outcome.error)
                matching = self._match(outcome)
                record.truth = matching.truth(truth) | derived
                record.estimates, matched = self._report(matching, outcome, data.design, analysed.design)
                self._summarise(record)
                if self.scenario.is_calibration and outcome.draws:
                    record.ranks = self._rank(replicate, data, analysed, truth, matched)
            except MemoryError:
                raise  # a fault of this run, which must not be stored as the method's
            except Exception as error:
                record.status, record.estimates, record.statistics, record.ranks = "failed", {}, {}, {}
                known = isinstance(error, InputError)
                record.reason = str(error) if known else f"{type(error).__name__}: {error}"
        raised = (f"{each.category.__name__}: {each.message}" for each in caught)
        record.warnings = tuple(dict.fromkeys([*record.outcome.warnings, *raised]))
        return record

    def _seed(self, replicate: int, *purpose: str) -> np.random.SeedSequence:
        return stream(self.scenario.stream, replicate, self.method.name, *purpose)

    def _run(self, replicate: int, data: CountData) -> Outcome:
        if self.model:
            return self._sample(data, self._seed(replicate), self.mcmc)
        return self.worker.run(to_frame(data, takes_terms(self.true_model)), self._seed(replicate))

    def _sample(self, data: CountData, seed: np.random.SeedSequence, mcmc: Mcmc) -> Outcome:
        assert self.model
        if data.y.min() < self.model.min_count:
            raise InputError(f"The data has counts below {self.model.min_count}, which the model rules out.")
        options: dict[str, Any] = {"init": self.method.init, "save_warmup": self.method.save_warmup}
        started = time.process_time()
        chains = sample(
            self.model, data, self.priors, seed=seed, sampler=self.method.sampler, mcmc=mcmc, **options
        )
        outcome = Outcome(chains.posterior, chains=chains, cpu_seconds=time.process_time() - started)
        for name, draws in chains.posterior.items():
            if not np.isfinite(draws).all():
                return replace(outcome, error=f"The sampler gave draws of {name} that are not finite.")
        return outcome

    def _match(self, outcome: Outcome) -> Matching:
        if self.model:
            return self.matching
        shapes = {name: array.shape[outcome.leading :] for name, array in outcome.values.items()}
        if (form := repr((shapes, outcome.labels))) not in self._by_form:
            matching = match_function(self.true, shapes, outcome.labels, self.method.parameters)
            for name, quantity in matching.quantities.items():
                if self.quantities.setdefault(name, quantity).coords != quantity.coords:
                    raise InputError(f"The shape of '{name}' differs from one data set to the next.")
            self._by_form[form] = matching
        return self._by_form[form]

    def _report(
        self, matching: Matching, outcome: Outcome, design: Design, analysed: Design
    ) -> tuple[Values, Values]:
        """All the estimates that are reported, and then those along the true parameters and estimands."""
        reported = matching.estimates(outcome.values, outcome.leading)
        matched, derived = matching.on_truth(reported, outcome.leading), {}
        if outcome.draws:
            as_fitted = (outcome.draws, analysed) if self.model else None
            with np.errstate(all="ignore"):
                derived = derive(
                    self.scenario.estimands, matched, design, self.true_model, 2, self.model, as_fitted
                )
        return derived | reported, derived | matched

    def _summarise(self, record: Record) -> None:
        flat = [
            array.reshape(*array.shape[: record.outcome.leading], -1) for array in record.estimates.values()
        ]
        joined = np.concatenate(flat, axis=-1)
        if record.points:
            record.statistics = dict(zip(("mean", "sd", "lower", "upper"), joined, strict=True))
            record.status = "ok"
            return
        record.statistics = summarise(joined, self.method.stored_levels)
        owners = np.repeat(list(record.estimates), [array.shape[-1] for array in flat])
        judged = ~np.isin(owners, list(self.scenario.estimands)) & ~np.isnan(record.statistics["mean"])
        failing = judged & unconverged(record.statistics)
        record.status = "unconverged" if failing.any() else "ok"
        if failing.any():
            record.reason = _poor_mixing(owners[failing], record.statistics, failing)

    def _rank(
        self, replicate: int, data: CountData, analysed: CountData, truth: Values, matched: Values
    ) -> dict[str, Rank]:
        def rerun(factor: int) -> Values:
            mcmc = replace(self.mcmc, thin=self.mcmc.thin * factor, warmup=(self.mcmc.warmup or 0) * factor)
            outcome = self._sample(analysed, self._seed(replicate, "longer", str(factor)), mcmc)
            return self._report(self.matching, outcome, data.design, analysed.design)[1]

        rng = np.random.default_rng(self._seed(replicate, "ranks"))
        return rank_fit(self.true_model, data, truth, matched, rng, rerun if self.model else None)
