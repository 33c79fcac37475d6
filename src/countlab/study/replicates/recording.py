"""From what a method gave to what a study keeps: matched with the truth, and summarised."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from countlab.data import Design, Floats, Values
from countlab.diagnostics import summarise, unconverged
from countlab.errors import InputError
from countlab.estimators.points import Points
from countlab.estimators.terms import TermColumns
from countlab.measures.quantities import Quantity
from countlab.models.interface import Parameter
from countlab.study.plugins.outcome import Outcome
from countlab.study.replicates.estimands import derive
from countlab.study.replicates.matching import BoundModel, Matching, match_function, match_model
from countlab.study.replicates.methods.interface import MethodRunner
from countlab.study.sources.hypotheses import largest, tested_columns
from countlab.study.storage.summaries import Record


class Recorder:
    """Fills in the records of one method in one scenario.

    A model's results have one form, which is matched with the truth once. A function's form is known only
    from what it returns, and may differ from one data set to the next.
    """

    def __init__(self, runner: MethodRunner):
        self.runner, self.setting, self.scenario = runner, runner.setting, runner.setting.scenario
        self.true = BoundModel(self.setting.true_model, self.setting.layout, self.scenario.estimands)
        if runner.model:
            fitted = BoundModel(runner.model, runner.layout)
            self.matching = match_model(self.true, fitted, runner.method.parameters)
        else:
            self.matching = match_function(self.true, {}, {}, {})
        self.quantities = self.matching.quantities | {n: Quantity.of_estimand(n) for n in self.true.estimands}
        """These are all the quantities met so far, by the names that they are reported under."""
        self._matching_by_form: dict[str, Matching] = {}
        self._tested_columns: dict[str, list[int] | None] = {}

    def true_values(self, values: Values, design: Design) -> Values:
        """Return the parameters that made a data set, with the estimands' values."""
        return values | derive(self.scenario.estimands, values, design, self.true.model)

    def begin(self, truth: Values) -> Record:
        """Return the record of a fit that has given nothing yet."""
        tests = self.runner.tested if self.runner.model else ()
        return Record(self._reported_truth(self.matching, truth, tests))

    def complete(self, record: Record, truth: Values, design: Design, analysed: Design) -> Values:
        """Fill in a record from its outcome. Return the estimates along the true parameters and estimands."""
        outcome = record.outcome
        matching = self.matching if self.runner.model else self._matching_for(outcome)
        record.estimates, matched = self.estimates(matching, outcome, design, analysed)
        record.tests = outcome.tests
        if not self.runner.model:
            record.tests = self._wald_tests(matching, outcome, matched) | outcome.tests
            record.truth = self._reported_truth(matching, truth, record.tests)
        if record.points:
            _summarise_points(record)
        elif record.estimates:
            _summarise_draws(record, self.runner.method.stored_levels, list(self.scenario.estimands))
        return matched

    def _reported_truth(self, matching: Matching, truth: Values, tests: Iterable[str]) -> Values:
        found = matching.truth(truth) | {
            name: truth[name] for name in self.scenario.estimands if name in truth
        }
        for label in tests:
            if label not in self._tested_columns:
                self._tested_columns[label] = tested_columns(self.setting.source.plan, label)
                self.quantities[label] = Quantity(Parameter(label), {})
            found[label] = largest(truth.get("b"), self._tested_columns[label])
        return found

    def _matching_for(self, outcome: Outcome) -> Matching:
        shapes = {name: array.shape[outcome.leading :] for name, array in outcome.values.items()}
        form = repr((shapes, outcome.labels))
        if form not in self._matching_by_form:
            matching = match_function(self.true, shapes, outcome.labels, self.runner.method.parameters)
            for name, quantity in matching.quantities.items():
                if self.quantities.setdefault(name, quantity).coords != quantity.coords:
                    raise InputError(f"The shape of '{name}' differs from one data set to the next.")
            self._matching_by_form[form] = matching
        return self._matching_by_form[form]

    def estimates(
        self, matching: Matching, outcome: Outcome, design: Design, analysed: Design
    ) -> tuple[Values, Values]:
        """Return the estimates that are reported, and then those along the true parameters and estimands."""
        reported = matching.estimates(outcome.values, outcome.leading)
        estimands, model, derived = self.scenario.estimands, self.runner.model, {}
        if model and not (outcome.draws or estimands):
            return reported, {}
        matched = matching.on_truth(reported, outcome.leading)
        if outcome.draws:
            as_fitted = (outcome.draws, analysed) if model else None
            with np.errstate(all="ignore"):
                derived = derive(estimands, matched, design, self.true.model, 2, model, as_fitted)
        elif estimands and matched and outcome.covariance_factor:
            derived = self._estimand_points(matching, outcome, matched, design)
        return derived | reported, derived | matched

    def _estimand_points(
        self, matching: Matching, outcome: Outcome, matched: Values, design: Design
    ) -> Values:
        from countlab.study.replicates.delta_method import estimand_points  # SciPy is slow to import.

        true_model = self.true.model
        # The estimates give a mean count only if they are all of the true model's parameters.
        fitted = true_model if self.runner.model is true_model else replace(true_model, expected_counts=None)
        of_estimates = partial(
            derive, self.scenario.estimands, design=design, model=true_model, leading=1, fitted=fitted
        )
        levels = self.runner.method.stored_levels if self.runner.model else self.scenario.levels[:1]
        factor, df = _on_truth(matching, outcome.covariance_factor), _on_truth(matching, outcome.df)
        path = _on_truth(matching, outcome.diverging_path)
        return estimand_points(of_estimates, matched, factor, df, path, levels)

    def _wald_tests(self, matching: Matching, outcome: Outcome, matched: Values) -> dict[str, float]:
        """Test each term for which a function gave draws, or estimates with a covariance."""
        if not (self.runner.tested and "b" in matched and (outcome.draws or outcome.covariance_factor)):
            return {}
        from countlab.estimators.wald import referred_to_f, wald_statistic  # SciPy is slow to import.

        size = matched["b"].shape[-1]
        unknown = np.full((1, size), np.nan)
        if outcome.draws:
            draws = matched["b"].reshape(-1, size)
            b = draws.mean(axis=0)
            factor = (draws - b) / (len(draws) - 1) ** 0.5
        else:
            b = Points.of_stack(matched["b"]).estimate
            factor = _on_truth(matching, outcome.covariance_factor).get("b", unknown)
        df = np.nan_to_num(
            _on_truth(matching, outcome.df).get("b", unknown).ravel(), nan=np.inf, posinf=np.inf
        )
        known, found = ~np.isnan(b + factor.sum(axis=0)), {}
        for label, term in self.runner.tested.items():
            if known[term.own].all():
                testable = TermColumns(term.own, [k for k in term.containing if known[k]])
                found[label] = referred_to_f(wald_statistic(b, factor, testable), testable, df).p_value
        return found


def _on_truth(matching: Matching, rows: Values | None) -> Values:
    return matching.on_truth(matching.estimates(rows or {}, 1), 1)


def _summarise_points(record: Record) -> None:
    record.reason = record.outcome.problem
    record.status = "unconverged" if record.reason else "ok"
    if record.estimates:
        stacks = [stack.reshape(len(stack), -1) for stack in record.estimates.values()]
        points = Points.of_stack(np.concatenate(stacks, axis=1))
        record.statistics = {
            "mean": points.estimate,
            "sd": points.se,
            "lower": points.lower,
            "upper": points.upper,
            "p_value": points.p_value,
        }


def _summarise_draws(record: Record, intervals: list[float], estimands: list[str]) -> None:
    """Only the parameters decide whether the chains have converged, and not the estimands."""
    arrays = [draws.reshape(*draws.shape[:2], -1) for draws in record.estimates.values()]
    record.statistics = summarise(np.concatenate(arrays, axis=-1), intervals)
    record.status = "ok"
    failing = unconverged(record.statistics) & ~np.isnan(record.statistics["mean"])
    if failing.any():
        owners = np.repeat(list(record.estimates), [array.shape[-1] for array in arrays])
        failing &= ~np.isin(owners, estimands)
        if failing.any():
            record.status = "unconverged"
            record.reason = _poor_mixing(owners[failing], record.statistics, failing)


def _poor_mixing(owners: np.ndarray, statistics: dict[str, Floats], failing: np.ndarray) -> str:
    rhat, bulk, tail = (statistics[name][failing] for name in ("rhat_rank", "ess_bulk", "ess_tail"))
    names = ", ".join(dict.fromkeys(owners))
    if np.isnan(bulk).any():
        return f"A chain of {names} is constant, or has too few draws."
    return (
        f"Poor mixing of {names}: R-hat up to {rhat.max():.2f}, "
        f"bulk ESS down to {bulk.min():.0f}, tail ESS down to {tail.min():.0f}."
    )
