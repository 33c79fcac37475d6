"""The rules that choose between Laplace's method and quadrature."""

import numpy as np
import pandas as pd
import pytest

from countlab.estimators.nodes import can_use_quadrature, default_nodes, laplace_is_poor
from countlab.estimators.problem import Problem
from countlab.estimators.search import maximise
from tests.estimators.problems import prepared


def grouped(groups, rows, intercept, sd):
    """Binary rows, counts and counts of at least 1, all with the same linear predictor."""
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(groups), rows)
    linear = intercept + rng.normal(0, sd, groups)[g]
    counts = rng.poisson(np.exp(linear))
    frame = pd.DataFrame({"g": g, "x": rng.normal(size=len(g)), "time": np.arange(len(g)) % rows})
    return frame.assign(binary=(rng.logistic(size=len(g)) < linear) * 1, y=counts, positive=counts + 1)


def error_of(family, data, nodes):
    """The largest difference from the estimates with 100 nodes, in standard errors."""
    exact, found = maximise(Problem(family, data, 100)), maximise(Problem(family, data, nodes))
    errors = np.sqrt((exact.axes**2 / exact.curvatures[:, None]).sum(axis=0))
    return np.max(np.abs(np.abs(found.theta) - np.abs(exact.theta)) / errors)


@pytest.mark.parametrize(
    ("name", "formula", "zero", "expected"),
    [
        ("poisson", "y ~ (1 | g)", None, True),
        ("poisson", "y ~ (0 + x | g)", None, True),
        ("hurdle_poisson", "y ~ x", "~ (1 | g)", True),
        ("poisson", "y ~ x", None, False),
        ("poisson", "y ~ (1 + x | g)", None, False),
        ("poisson", "y ~ (1 | g) + (1 | time)", None, False),
        ("poisson", "y ~ ar1(time + 0 | g)", None, False),
        ("hurdle_poisson", "y ~ (1 | g)", "~ (1 | g)", False),
    ],
)
def test_quadrature_needs_one_term_of_one_coefficient(name, formula, zero, expected):
    family, data = prepared(name, grouped(50, 5, -1.5, 1), formula, zero=zero)
    assert can_use_quadrature(data.design) == expected
    assert (default_nodes(family, data) > 1) == expected
    if not expected:
        with pytest.raises(ValueError, match="cannot have 5 nodes"):
            Problem(family, data, 5)


@pytest.mark.parametrize(
    ("name", "response", "design", "is_poor"),
    [
        ("binomial", "binary", (200, 2, 0, 2), True),
        ("binomial", "binary", (200, 3, -1, 4), True),
        ("poisson", "y", (300, 2, -2, 1.5), True),
        ("truncated_poisson", "positive", (300, 3, -2, 1.5), True),
        ("binomial", "binary", (30, 25, -1, 0.5), False),
        ("poisson", "y", (30, 25, -1, 0.5), False),
        ("poisson", "y", (60, 4, 1.5, 0.5), False),
    ],
)
def test_the_default_is_accurate_and_is_laplaces_method_unless_that_is_poor(name, response, design, is_poor):
    family, data = prepared(name, grouped(*design), f"{response} ~ x + (1 | g)")
    nodes = default_nodes(family, data)
    assert (nodes > 1) == is_poor == (error_of(family, data, 1) > 0.1)
    assert error_of(family, data, nodes) < 0.1


@pytest.mark.parametrize("design", [(5, 3, 0, 1), (30, 25, -1, 0.5), (100, 10, 0, 1), (100, 4, -2, 2)])
def test_the_order_of_binary_rows_and_their_merging_change_nothing(design):
    frame = grouped(*design)
    merged = frame.groupby("g", as_index=False)["binary"].agg(["sum", "size"])
    expected = default_nodes(*prepared("binomial", merged, "sum | trials(size) ~ (1 | g)"))
    for rows in (frame, frame.sample(frac=1, random_state=0)):
        assert default_nodes(*prepared("binomial", rows, "binary ~ (1 | g)")) == expected


@pytest.mark.parametrize(("rows", "expected"), [(2, True), (25, False)])
def test_laplaces_method_is_poor_if_any_of_several_terms_has_little_information(rows, expected):
    frame = grouped(60, rows, 0, 0.5).assign(school=lambda each: each["g"] // 6)
    assert laplace_is_poor(*prepared("binomial", frame, "binary ~ (1 | school) + (1 | g)")) == expected
