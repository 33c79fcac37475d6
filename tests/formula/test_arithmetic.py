"""The one expression language, against a plain evaluation of the tree that a text was written from."""

import contextlib
import math
import operator

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import countlab
from countlab import InputError
from countlab.formula.arithmetic import evaluate
from countlab.formula.columns import ModelFrame
from countlab.formula.syntax import parse
from countlab.study.sources.expressions import DesignExpression

COLUMNS = {"a": 2.0, "b": -0.5}
# By R's order of binding, loosest first.
OPERATORS = {
    "|": (1, lambda x, y: float(bool(x or y))),
    "&": (2, lambda x, y: float(bool(x and y))),
    "<": (4, lambda x, y: float(x < y)),
    "==": (4, lambda x, y: float(x == y)),
    "+": (5, operator.add),
    "-": (5, operator.sub),
    "*": (6, operator.mul),
}
FUNCTIONS = {"abs": abs, "floor": math.floor, "ceiling": math.ceil, "round": round, "sin": math.sin}
ATOM = 9


def value_of(text):
    rows = ModelFrame({name: np.array([value]) for name, value in COLUMNS.items()})
    return DesignExpression(text, "key", COLUMNS).values(rows).item()


def within(part, binding):
    """The text, in brackets only if it needs them."""
    return part[0] if part[1] >= binding else f"({part[0]})"


def binary(sign, left, right):
    binding, function = OPERATORS[sign]
    text = f"{within(left, binding + (binding == 4))} {sign} {within(right, binding + 1)}"
    return text, binding, function(left[2], right[2])


def larger(parts):
    return st.one_of(
        st.builds(binary, st.sampled_from(list(OPERATORS)), parts, parts),
        parts.map(lambda x: (f"-{within(x, 7)}", 7, -x[2])),
        parts.map(lambda x: (f"!{within(x, 3)}", 3, float(not x[2]))),
        parts.map(lambda x: (f"{within(x, ATOM)}^2", 8, x[2] ** 2)),
        st.builds(
            lambda f, x: (f"{f}({x[0]})", ATOM, FUNCTIONS[f](x[2])), st.sampled_from(list(FUNCTIONS)), parts
        ),
        st.builds(lambda x, y: (f"pmin({x[0]}, {y[0]})", ATOM, min(x[2], y[2])), parts, parts),
        st.builds(
            lambda t, x, y: (f"ifelse({t[0]}, {x[0]}, {y[0]})", ATOM, (x if t[2] else y)[2]),
            parts,
            parts,
            parts,
        ),
    )


LEAVES = st.sampled_from(
    [(text, ATOM, value) for text, value in (COLUMNS | {"0": 0, "1.5": 1.5, "3": 3}).items()]
)


@settings(max_examples=300)
@given(st.recursive(LEAVES, larger, max_leaves=8))
def test_a_valid_expression_has_its_value(part):
    assert value_of(part[0]) == pytest.approx(part[2])


PIECES = [
    *"ab01.()+-*/^<>=!&|,'`[]%~ ",
    "e9",
    "median(",
    "pmax(",
    "log(",
    "open(",
    "__import__(",
    "lambda",
    "if",
]


@settings(max_examples=600)
@given(st.text(max_size=12) | st.lists(st.sampled_from(PIECES), max_size=10).map("".join))
def test_any_text_gives_a_number_or_a_message(text):
    with contextlib.suppress(InputError):
        assert np.isfinite(value_of(text))


def test_no_text_is_run_as_code(tmp_path):
    for text in (
        f"open('{tmp_path}/made', 'w')",
        f"a.tofile('{tmp_path}/made')",
        f"np.save('{tmp_path}/made', a)",
    ):
        with pytest.raises(InputError):
            value_of(text)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("right", "columns", "expected"),
    [
        ("sin(2 * pi * t / 4)", {}, [1, 0, -1, 0]),
        ("I(pi * t)", {"pi": [2] * 4}, [2, 4, 6, 8]),
        ("0 + Intercept", {}, [1] * 4),
        ("scale(t, scale = FALSE)", {}, [-1.5, -0.5, 0.5, 1.5]),
        ("log(t, 2)", {}, np.log2([1, 2, 3, 4])),
    ],
)
def test_rs_spellings_are_read(right, columns, expected):
    found = countlab.fit(
        "poisson", {"y": [1, 2, 3, 4], "t": [1, 2, 3, 4]} | columns, f"y ~ {right}", seed=1, estimator="ml"
    )
    np.testing.assert_allclose(found.trace["constant_data/X"][:, -1], expected, atol=1e-12)


@pytest.mark.parametrize(
    ("text", "in_r"),
    [
        ("floor(log(1000, 10))", 3),
        ("ceiling(log(2^29, base=2))", 29),
        ("ifelse(log(-1) > 0, 1, 2)", math.nan),
        ("!log(-1)", math.nan),
        ("log(-1) > 0 & TRUE", math.nan),
        ("log(-1) > 0 & FALSE", 0),
        ("log(-1) > 0 | TRUE", 1),
        ("log(-1) > 0 | FALSE", math.nan),
    ],
)
def test_logarithms_and_missing_conditions_are_as_in_r(text, in_r):
    np.testing.assert_equal(evaluate(parse(text), lambda node: None), in_r)
