"""A method that estimates population-averaged values is judged against those, and so are its tests."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from countlab.data import CountData, Design, Floats, Values
from countlab.errors import InputError
from countlab.fits.labels import is_test
from countlab.study.plugins.outcome import FittedModel
from countlab.study.replicates.averaging import AveragedTruth
from countlab.study.replicates.estimands import derive
from countlab.study.replicates.matching import BoundModel
from countlab.study.replicates.methods.interface import MethodRunner
from countlab.study.replicates.recoded_matching import RecodedMatching

_STILL_NULL = 1e-3
"""Averaging over chance differences between the arms can leave this much in the predictor of a null term."""


def is_averaged(runner: MethodRunner) -> bool:
    """Say whether a method's truth is averaged. The generating model itself has its own true values."""
    if not runner.method.analysis.cluster or runner.model is runner.setting.true_model:
        return False
    return not any(part.terms for part in runner.layout.parts.values())


class AveragedMatching:
    """This puts one method's averaged values in place of the true values that it would otherwise have.

    With `by_scalar` the method's results are named as a function returns them, such as `b[x]`.
    """

    def __init__(self, runner: MethodRunner, by_scalar: bool = False):
        assert runner.model
        self._runner, self._truth, self._by_scalar = runner, AveragedTruth(runner), by_scalar
        self._fitted = BoundModel(runner.model, runner.layout)
        self._key: bytes | None = None
        self._reported: Values = {}

    def truth(self, generating: Values, values: Values, matching: RecodedMatching, design: Design) -> Values:
        """Return the reported truth, given the `generating` one and the `values` that made the data set."""
        if (key := self._truth.key(values)) != self._key:  # Most studies have one set of values.
            self._key, self._reported = key, self._averaged(generating, values, matching)
        scenario, model = self._runner.setting.scenario, self._runner.setting.true_model
        if not scenario.estimands:
            return generating | self._reported
        # An estimand's truth comes from the averaged values, just as its estimate does from the estimates.
        with np.errstate(all="ignore"):
            as_true, without_counts = (
                matching.on_truth(self._reported, 0),
                replace(model, expected_counts=None),
            )
            derived = derive(scenario.estimands, as_true, design, model, 0, without_counts)
        return generating | self._reported | derived

    def _averaged(self, generating: Values, values: Values, matching: RecodedMatching) -> Values:
        averaged, margins = self._truth.at(values)
        own = {name: np.where(np.abs(each) <= margins[name], 0.0, each) for name, each in averaged.items()}
        is_renamed = {name: np.zeros(np.shape(each)) for name, each in own.items()}
        for label in self._runner.method.parameters:  # The study itself says what these estimate.
            name, at = self._fitted.entries(label)
            is_renamed[name].flat[at.ravel()] = 1
        found, margins, is_renamed = (
            matching.by_label.estimates(self._as_results(each), 0) for each in (own, margins, is_renamed)
        )
        for name, each in found.items():
            before = generating.get(name, np.nan)
            is_same = (np.abs(each - before) <= margins[name]) | (is_renamed[name] == 1)
            found[name] = np.where(is_same, before, each)
        return found | self._tests(own, generating)

    def _as_results(self, values: Values) -> Values:
        if not self._by_scalar:
            return values
        return {
            scalar.label: value
            for name, quantity in self._fitted.quantities().items()
            for scalar, value in zip(quantity.scalars(name), np.ravel(values[name]), strict=True)
        }

    def _tests(self, own: Values, generating: Values) -> dict[str, float]:
        """Return each test's largest coefficient, which is 0 where its null hypothesis holds."""
        parts, found = self._runner.layout.parts, {}
        b: Floats = np.concatenate([own[f"{prefix}b"] for prefix in parts])
        spreads = np.concatenate([part.X.std(axis=0) for part in parts.values()])
        for label, term in self._runner.tested.items():
            columns = term.own + term.containing
            is_null = generating.get(label) == 0 and np.abs(b * spreads)[columns].max() < _STILL_NULL
            found[label] = 0.0 if is_null else float(b[columns][np.abs(b[columns]).argmax()])
        return found


class AveragedFunction:
    """A function that returns a marginal fit of ours has the truth of the same built-in method."""

    def __init__(self, runner: MethodRunner):
        self._runner = runner
        self._twins: dict[str, tuple[MethodRunner, AveragedMatching]] = {}

    def truth(
        self,
        generating: Values,
        values: Values,
        matching: RecodedMatching,
        data: CountData,
        fitted: FittedModel,
    ) -> Values:
        """If the function has changed the data, its averaged values are not known."""
        from countlab.study.replicates.methods.estimated import EstimatedMethod  # SciPy is slow to import.

        assert fitted.marginal
        key = repr(fitted.marginal)
        with suppress(InputError):
            if key not in self._twins:
                method = replace(self._runner.method, function=None, **fitted.marginal)
                made = EstimatedMethod(method, self._runner.setting)
                self._twins[key] = made, AveragedMatching(made, by_scalar=True)
            twin, averaged = self._twins[key]
            own = twin.analysed(data)
            pairs = (
                (own.y, fitted.y),
                (own.design.X, fitted.design.X),
                (own.design.offset, fitted.design.offset),
            )
            if all(ours.shape == theirs.shape and np.allclose(ours, theirs) for ours, theirs in pairs):
                return averaged.truth(generating, values, matching, data.design)
        if self._runner.method.parameters:
            return generating
        return {name: each for name, each in generating.items() if is_test(name)}
