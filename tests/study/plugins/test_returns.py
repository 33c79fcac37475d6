from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from countlab.errors import CountlabWarning, InputError
from countlab.study.plugins.returns import read_result

DATA = pd.DataFrame({"y": 1, "x1": 0.0, "group": ["1", "2", "10"]})
DRAWS = np.random.default_rng(0).random((2, 5, 3))
LABELLED = xr.DataArray(DRAWS, dims=("chain", "draw", "site"), coords={"site": [1, 2, 10]}, name="b")


@pytest.mark.parametrize(
    "result",
    [
        {"b": DRAWS},
        {"b": DRAWS.tolist()},
        {"posterior": {"b": DRAWS}},
        LABELLED,
        LABELLED.isel(site=[0, 2, 1]).transpose("site", "draw", "chain").to_dataset(),
        xr.DataTree.from_dict({"posterior": LABELLED.to_dataset()}),
        SimpleNamespace(trace=xr.DataTree.from_dict({"posterior": LABELLED.to_dataset()})),
        SimpleNamespace(get_samples=lambda group_by_chain: {"b": DRAWS}),
    ],
)
def test_forms_of_draws(result):
    np.testing.assert_array_equal(read_result(result, DATA).draws["b"], DRAWS)


def test_the_installed_arviz_container():
    import arviz

    trace = arviz.from_dict({"b": DRAWS} if arviz.__version__ < "1" else {"posterior": {"b": DRAWS}})
    np.testing.assert_array_equal(read_result(trace, DATA).draws["b"], DRAWS)


def test_draws_of_a_scalar_as_a_vector_or_a_table():
    assert read_result({"a": np.arange(8)}, DATA).draws["a"].shape == (1, 8)
    table = pd.DataFrame({"chain": [0, 1] * 4, "a": range(8)})
    assert read_result(table, DATA).draws["a"].tolist() == [[0, 2, 4, 6], [1, 3, 5, 7]]


@pytest.mark.parametrize(
    ("result", "point"),
    [
        ({"a": {"estimate": 1, "se": 2}}, [1, 2, np.nan, np.nan]),
        ({"a": {"estimate": [1], "lower": [0], "upper": [3]}}, [[1], [np.nan], [0], [3]]),
        (pd.DataFrame({"estimate": 1, "se": 2}, index=["a"]), [1, 2, np.nan, np.nan]),
        (pd.DataFrame({"parameter": ["a"], "estimate": 1}), [1, np.nan, np.nan, np.nan]),
        (pd.Series({"a": 1}), [1, np.nan, np.nan, np.nan]),
        ({"a": np.float32(1)}, [1, np.nan, np.nan, np.nan]),
    ],
)
def test_forms_of_point_estimates(result, point):
    np.testing.assert_array_equal(read_result(result, DATA).points["a"][:4], point)


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (None, "returned NoneType"),
        ({}, "no parameters"),
        ({"a": (1.0, 0.2)}, "too few draws"),
        ({"a": "big"}, "not an array of numbers"),
        ({"a": np.nan}, "NaN"),
        ({"a": 1, "b": DRAWS}, "one kind"),
        ({"a": np.ones((2, 6)), "b": DRAWS}, "agree in both"),
        ({"a": {"estimate": 1, "sd": 1}}, "unknown key 'sd'"),
        ({"a": {"estimate": [1, 2], "se": [1, 2, 3]}}, "one shape"),
        ({"a": {"estimate": 1, "lower": 2, "upper": 0}}, "ends before"),
        (pd.DataFrame({"coef": 1}, index=["a"]), "needs a column 'estimate'"),
    ],
)
def test_a_wrong_form_is_explained(result, message):
    with pytest.raises(InputError, match=message):
        read_result(result, DATA)


def test_a_column_that_means_nothing_here_is_named():
    with pytest.warns(CountlabWarning, match="ignores 'z'"):
        outcome = read_result(pd.DataFrame({"estimate": 1, "z": 0.5}, index=["a"]), DATA)
    assert outcome.points["a"][0] == 1


B = pd.Series({"z": -0.6, "x": 0.5, "Intercept": 1.5})


@pytest.mark.parametrize(
    "fields",
    [
        {"estimate": B, "se": B.abs()},
        {"estimate": B, "se": B.abs().sort_index()},
        {"estimate": B, "se": B.abs().to_numpy()},
        {"estimate": xr.DataArray(B), "se": xr.DataArray(B.abs().sort_index())},
    ],
)
@pytest.mark.parametrize("columns", [["x", "z"], ["x", "z", "unused"]])
def test_each_field_of_a_labelled_estimate_goes_with_its_label(fields, columns):
    outcome = read_result({"b": fields}, pd.DataFrame(columns=["y", *columns]))
    estimate, se = (dict(zip(outcome.labels["b"], row, strict=True)) for row in outcome.points["b"][:2])
    assert estimate == B.to_dict() and se == B.abs().to_dict()


TABLE = pd.DataFrame({"chain": np.repeat([1, 2], 5), "draw": [*range(5)] * 2, "a": range(10)})[::-1]


@pytest.mark.parametrize(
    "result",
    [
        TABLE,
        TABLE.set_index(["draw", "chain"]),
        TABLE.set_index("chain"),
        TABLE.rename(columns={"chain": ".chain", "draw": ".iteration"}),
        TABLE.rename(columns={"chain": "chain__", "draw": "iter__"}).assign(lp__=0.0),
        {"a": TABLE.set_index(["draw", "chain"])["a"]},
        {"a": TABLE.pivot(index="draw", columns="chain", values="a")},
        TABLE.set_index(["chain", "draw"]).to_xarray().stack(sample=["chain", "draw"]),
    ],
)
def test_chains_and_draws_are_found_wherever_they_are_labelled(result):
    draws = read_result(result, DATA).draws
    assert {name: each.tolist() for name, each in draws.items()} == {"a": [[0, 1, 2, 3, 4], [5, 6, 7, 8, 9]]}


FLAGS = np.arange(10).reshape(2, 5) < 3


@pytest.mark.parametrize(
    "result",
    [
        {"posterior": {"b": DRAWS}, "sample_stats": {"diverging": FLAGS}},
        xr.DataTree.from_dict(
            {
                "posterior": LABELLED.to_dataset(),
                "sample_stats": xr.Dataset({"diverging": (("chain", "draw"), FLAGS)}),
            }
        ),
        SimpleNamespace(
            get_samples=lambda group_by_chain: {"b": DRAWS},
            get_extra_fields=lambda: {"diverging": FLAGS.ravel()},
        ),
        TABLE.rename(columns={"a": "b"}).assign(divergent__=FLAGS.ravel() * 1.0),
    ],
)
def test_divergences_are_counted_and_are_no_parameter(result):
    outcome = read_result(result, DATA)
    assert outcome.divergences == 3 and list(outcome.draws) == ["b"]
