from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from countlab.errors import InputError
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
        (pd.DataFrame({"estimate": 1, "se": 2, "z": 0.5}, index=["a"]), [1, 2, np.nan, np.nan]),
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
