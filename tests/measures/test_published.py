import numpy as np
import pandas as pd
import pytest

import countlab
from countlab.measures.published import judge

KEYS = pd.DataFrame({"scenario": range(30), "method": "a", "parameter": "test[x]", "measure": "power"})
RATES = np.linspace(0.01, 0.99, 30)


def differs(rng, shift=0.0):
    ours, theirs = (
        rng.binomial(300, RATES + shift * (KEYS.index == 15)) / 300,
        rng.binomial(1000, RATES) / 1000,
    )
    figures = KEYS.assign(value=theirs, n=1000, mcse=None, tolerance=None, rounding=0.0005, source="A")
    performance = KEYS.assign(estimate=ours, mcse=np.sqrt(ours * (1 - ours) / 300), n=300)
    return (judge(figures.to_dict("records"), performance)["verdict"] == "differs").any()


def test_a_right_study_seldom_differs_and_one_wrong_figure_does():
    rng = np.random.default_rng(1)
    assert sum(differs(rng) for _ in range(100)) <= 4
    assert sum(differs(rng, 0.2) for _ in range(10)) >= 9


def verdict(estimates, measure, value):
    names = {"scenario": "a", "method": "m", "parameter": "b"}
    ours = countlab.performance(pd.DataFrame({**names, "mean": estimates, "sd": 1.0}), truth=0)
    figure = {"value": value, "n": 10_000, "mcse": None, "tolerance": None, "rounding": 0.0005, "source": "A"}
    return judge([names | figure | {"measure": measure}], ours)["verdict"].item()


@pytest.mark.parametrize(
    ("count", "first", "measure", "value", "expected"),
    [
        (400, [], "bias", 0.175, "agrees"),
        (400, [], "bias", 0.6, "differs"),
        (400, [1e9], "bias", 0.175, "inconclusive"),
        (100, [1e9] * 8, "bias", 0.175, "inconclusive"),
        (400, [1e9], "rmse", 1.0, "inconclusive"),
        (400, [1e9], "coverage", 0.95, "agrees"),
        (100, [15], "bias", 0.175, "inconclusive"),
        (8, [], "coverage", 0.95, "inconclusive"),
        (8, [], "coverage", 0.05, "differs"),
        (400, [np.inf], "bias", 0.175, "not measured"),
        (400, [np.inf], "median_bias", 0.175, "agrees"),
    ],
)
def test_a_verdict_needs_a_figure_of_ours_that_is_steady(count, first, measure, value, expected):
    estimates = np.random.default_rng(1).normal(0.175, 1, count)
    estimates[: len(first)] = first
    assert verdict(estimates, measure, value) == expected
