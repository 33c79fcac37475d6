"""The quick part of `python -m benchmarks.error_rates`."""

import pytest

from benchmarks.error_rates import EDGES, beyond_limits, error_rates, takes
from benchmarks.part_error_rates import false_positives, too_many

pytestmark = pytest.mark.slow
_IN_TURN = ["poisson", "negbinomial", "binomial", "negbinomial1", "betabinomial"]


def distribution_for(edge):
    """The distributions take turns at the edges."""
    suited = [each for each in _IN_TURN if takes("ml", EDGES[edge], each)]
    return suited[list(EDGES).index(edge) % len(suited)]


@pytest.mark.parametrize("edge", EDGES)
def test_the_defaults_keep_their_error_rates(edge):
    assert beyond_limits(error_rates(edge, distribution_for(edge), "ml", 300)).empty


@pytest.mark.parametrize(
    ("edge", "estimator", "holds"),
    [("6 groups", "CR3", True), ("6 groups", "gee", False), ("No groups, rare events", "firth", True)],
)
def test_a_corrected_sandwich_and_firths_method_do_and_a_plain_sandwich_does_not(edge, estimator, holds):
    assert beyond_limits(error_rates(edge, "poisson", estimator, 600)).empty == holds


def test_a_dispersion_from_few_rows_is_covered():
    assert beyond_limits(error_rates("No groups, 20 rows", "compois", "ml", 1000)).empty


@pytest.mark.parametrize(
    ("edge", "distribution", "options", "missed"),
    [
        ("4 groups", "poisson", {"df": "none"}, "false positives"),
        ("4 groups", "poisson", {"df": "none"}, "b[Intercept]"),
        ("No groups, 20 rows", "compois", {"ci": "wald"}, "nu"),
    ],
)
def test_a_poor_analysis_does_not(edge, distribution, options, missed):
    assert missed in beyond_limits(error_rates(edge, distribution, "ml", 300, **options)).index


@pytest.mark.parametrize(
    "edge", ["Hardly any zero inflation", "Dispersion near its limit", "Poisson, rare events"]
)
def test_the_tests_of_parts_keep_their_error_rates(edge):
    assert not too_many(false_positives(edge, 300).values(), 300)
