import numpy as np
import pandas as pd
import pytest
import xarray as xr

import countlab
from countlab.io.netcdf import write_netcdf


def reversed_and_transposed(group):
    return group.isel({dim: slice(None, None, -1) for dim in group.coords if dim != "obs"}).transpose()


def loaded_after(change, fit, path, only=None):
    groups = {name: node.to_dataset() for name, node in fit.trace.children.items()}
    groups |= {name: change(group) for name, group in groups.items() if only in (None, name)}
    write_netcdf(xr.DataTree.from_dict({"/": xr.Dataset(attrs=fit.trace.attrs), **groups}), path / "fit.nc")
    return countlab.load(path / "fit.nc")


@pytest.mark.parametrize("only", [None, "posterior", "constant_data"])
def test_a_sorted_and_transposed_trace_is_the_same_fit(hurdle, survey, only, tmp_path):
    loaded = loaded_after(reversed_and_transposed, hurdle, tmp_path, only)
    pd.testing.assert_frame_equal(loaded.summary(), hurdle.summary())
    pd.testing.assert_frame_equal(loaded.predict(survey[:3]), hurdle.predict(survey[:3]))


def test_groups_and_rows_are_matched_by_label(survey, tmp_path):
    table = survey.assign(y=survey.y + 1)
    fit = countlab.fit("ztp", table, "y ~ x", group="site", draws=20, seed=1, check=False)
    loaded = loaded_after(reversed_and_transposed, fit, tmp_path)
    pd.testing.assert_frame_equal(loaded.predict(), fit.predict())
    loaded = loaded_after(lambda group: group.sortby("y"), fit, tmp_path, "observed_data")
    assert np.array_equal(loaded._fitted.data.y, table.y)


@pytest.mark.parametrize("cut", [{"draw": slice(50, None, 2)}, {"chain": [3, 1]}, {"chain": 2}])
def test_a_trace_may_lose_draws_or_chains(hurdle, cut, tmp_path):
    loaded = loaded_after(lambda group: group.isel(cut), hurdle, tmp_path, "posterior")
    left = hurdle.trace["posterior/b"].isel(cut).sel(coef="x")
    assert loaded.summary().loc["b[x]", "mean"] == pytest.approx(left.mean().item())
    assert (
        loaded.predict_draws()["y"][..., 0].size == loaded.trace["sample_stats/diverging"].size == left.size
    )


@pytest.mark.parametrize("cut", [{"coef": [0, 1]}, {"coef": 0}, {"effect": [0]}, {"obs": slice(100)}])
def test_a_trace_that_lost_anything_else_is_refused(hurdle, cut, tmp_path):
    with pytest.raises(countlab.InputError, match="has lost"):
        loaded_after(lambda group: group.isel(cut, missing_dims="ignore"), hurdle, tmp_path)
