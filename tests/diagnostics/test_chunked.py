import numpy as np
import pytest
import xarray as xr

from countlab.diagnostics import gelman_rubin
from countlab.errors import InputError


def test_matches_coda_and_the_tutorial(case):
    result = gelman_rubin(case["draws"])
    assert result.rhat == pytest.approx(case["rhat_chunked"], rel=1e-8)
    assert result.n_eff == pytest.approx(case["n_eff"], rel=1e-7)
    assert result.n_eff_chunks == pytest.approx(case["n_eff_chunks"], rel=1e-7)
    assert gelman_rubin(case["draws"], as_printed=True).rhat == pytest.approx(
        case["rhat_as_printed"], rel=1e-8
    )


@pytest.mark.parametrize("chunks", [1, 2, 3, 5])
def test_any_number_of_chunks_follows_the_formula(autoregression, chunks):
    draws = autoregression(0.7, (3, 60, 2, 4))
    before = draws.copy()
    pieces = np.concatenate(np.split(draws, chunks, axis=1))
    length = pieces.shape[1]
    within, between = pieces.var(axis=1, ddof=1).mean(axis=0), pieces.mean(axis=1).var(axis=0, ddof=1)
    result = gelman_rubin(draws, chunks)
    np.testing.assert_allclose(result.rhat, np.sqrt((length - 1) / length + between / within))
    assert result.n_eff_chunks.shape == (3 * chunks, 2, 4)
    np.testing.assert_allclose(result.n_eff_chunks[:, 1, 2], gelman_rubin(pieces[..., 1, 2], 1).n_eff_chunks)
    np.testing.assert_array_equal(draws, before)


def test_an_odd_chain_loses_its_middle_draw(autoregression):
    chain = autoregression(0.5, (1, 101))
    assert gelman_rubin(chain).rhat == gelman_rubin(np.delete(chain, 50)).rhat


@pytest.mark.parametrize("bad", [0.1, np.nan, np.inf])
def test_one_bad_chain_gives_nan_for_its_scalar_alone(autoregression, bad):
    draws = autoregression(0, (4, 50, 2))
    draws[2, :, 0] = bad
    result = gelman_rubin(draws)
    assert np.isnan(result.rhat).tolist() == np.isnan(result.n_eff).tolist() == [True, False]


@pytest.mark.parametrize("arguments", [([[1, 2], [3]],), (3.0,), ([],), ([1, 2, 3], 0), ([1, 2, 3], 1.5)])
def test_bad_input_is_refused(arguments):
    with pytest.raises(InputError):
        gelman_rubin(*arguments)


@pytest.mark.parametrize(
    "order", [("replicate", "chain", "draw"), ("draw", "replicate", "chain"), ("chain", "replicate", "draw")]
)
def test_named_dimensions_are_read_by_name(autoregression, order):
    draws = autoregression(0.5, (4, 100, 30))
    labelled = xr.DataArray(draws, dims=("chain", "draw", "replicate")).transpose(*order)
    np.testing.assert_array_equal(gelman_rubin(labelled).rhat, gelman_rubin(draws).rhat)
    np.testing.assert_array_equal(gelman_rubin(labelled.isel(chain=0)).rhat, gelman_rubin(draws[:1]).rhat)


def test_labelled_values_that_are_not_one_variables_draws_are_refused():
    means = xr.DataArray(np.ones((30, 4)), dims=("replicate", "chain"))
    with pytest.raises(InputError, match="a dimension named 'draw', and has 'replicate', 'chain'"):
        gelman_rubin(means)
    with pytest.raises(InputError, match="one variable"):
        gelman_rubin(xr.Dataset({"b": means}))
