"""A method that estimates population-averaged values is judged against those, and so are its tests."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from countlab.data import CountData, Design, Floats, Values
from countlab.errors import InputError
from countlab.estimators.clusters import is_marginal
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
    return runner.model is not runner.setting.true_model and is_marginal(
        runner.layout, runner.method.analysis
    )


class AveragedMatching:
    """This puts one method's averaged values in place of the true values that it would otherwise have.

    A function's results are named by scalar, such as `b[x]`, and it has its own labels for the `coefs`.
    """

    def __init__(self, runner: MethodRunner, coefs: Sequence[str] = ()):
        assert runner.model
        self._runner, self._truth, self._coefs = runner, AveragedTruth(runner), coefs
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
        if not self._coefs:
            return values
        return {f"b[{coef}]": value for coef, value in zip(self._coefs, values["b"], strict=True)} | {
            scalar.label: value
            for name, quantity in self._fitted.quantities().items()
            if name != "b"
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
    """A function that returns a marginal fit has the truth of the same built-in method."""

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
        """Its averaged values are not known if it has changed the data, or no built-in method is alike."""
        with suppress(InputError):
            if fitted.marginal:
                twin, averaged = self._twin(fitted.marginal, fitted.design.coefs)
                if _are_same_rows(twin.analysed(data), CountData(fitted.y, fitted.design)):
                    return averaged.truth(generating, values, matching, data.design)
        setting = self._runner.setting
        true = BoundModel(setting.true_model, setting.layout, setting.scenario.estimands)
        kept = {name: each for name, each in generating.items() if is_test(name)}
        for name, at in map(true.entries, filter(None, self._runner.method.parameters.values())):
            if name in generating:  # The study itself says what these estimate.
                kept.setdefault(name, np.full(np.shape(generating[name]), np.nan))
                kept[name].flat[at.ravel()] = np.ravel(generating[name])[at.ravel()]
        return kept

    def _twin(self, fields: dict[str, Any], coefs: Sequence[str]) -> tuple[MethodRunner, AveragedMatching]:
        from countlab.study.replicates.methods.estimated import EstimatedMethod  # SciPy is slow to import.

        if (key := repr((fields, coefs))) not in self._twins:
            twin = EstimatedMethod(
                replace(self._runner.method, function=None, **fields), self._runner.setting
            )
            self._twins[key] = twin, AveragedMatching(twin, coefs)
        return self._twins[key]


def _are_same_rows(first: CountData, second: CountData) -> bool:
    """Compare two data sets' rows in any order, since geeglm needs them sorted by cluster."""
    if first.y.shape != second.y.shape or first.design.X.shape != second.design.X.shape:
        return False
    tables = [np.column_stack([each.y, each.design.offset, each.design.X]) for each in (first, second)]
    # Rows that agree in a random combination of their columns agree in all of them.
    weights = np.random.default_rng(0).random(tables[0].shape[1]) / (1 + np.abs(tables[0]).max(axis=0))
    return np.allclose(np.sort(tables[0] @ weights), np.sort(tables[1] @ weights), rtol=0, atol=1e-9)
