import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from countlab.report.numbers import listed, percent, quoted, significant, to_error, with_error


@pytest.mark.parametrize(
    ("value", "error", "expected"),
    [
        (0.01676616, 0.004778676, "0.017 (0.005)"),
        (0.02309401, 0.001133839, "0.0231 (0.0011)"),
        (31.04634, 3.937473, "31 (4)"),
        (5142.3, 260, "5100 (300)"),
        (-0.0001, 0.04, "0.00 (0.04)"),
        (100.0, 0.0, "100 (0)"),
        (0.5, math.nan, "0.500"),
        (math.nan, math.nan, "n/a"),
        (3.14159e20, 4e18, "3.14e+20 (4e+18)"),
    ],
)
def test_an_estimate_ends_where_its_error_does(value, error, expected):
    assert with_error(value, error) == expected


@given(st.floats(-1e12, 1e12), st.floats(1e-12, 1e12))
def test_rounding_loses_less_than_the_error(value, error):
    shown, spread = to_error(value, error)
    assert spread == "0" or abs(float(shown) - value) <= max(error / 2, 1e-12) * 1.01 or abs(value) < error


def test_a_share_short_of_all_never_reads_as_all():
    assert [percent(share) for share in (0.0001, 0.002, 0.947, 0.9999, 1)] == [
        "<0.1%",
        "0.2%",
        "95%",
        ">99.9%",
        "100%",
    ]


def test_digits_and_lists():
    assert [significant(value) for value in (0.0012345, 999.9, 12345)] == ["0.00123", "1000", "12300"]
    assert [listed("a"), listed("ab"), listed("abcde", most=3)] == ["a", "a and b", "a, b and 3 more"]


def test_a_table_rounds_a_share_no_more_than_a_finding_does():
    for share in (1 / 3, 0.625):
        assert with_error(100 * share, 9.7, is_percent=True) == f"{percent(share)[:-1]} (10)"


def test_a_message_loses_its_backticks_and_a_formula_keeps_them():
    assert quoted("Try `df: none` for y ~ `a b`.") == "Try “df: none” for y ~ `a b`."
