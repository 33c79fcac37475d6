import arviz
import numpy as np
import pytest

from countlab.diagnostics import DIAGNOSTICS, summarise


def test_matches_r(case):
    summary = summarise(case["draws"])
    for name in DIAGNOSTICS:
        assert summary[name] == pytest.approx(case[name], rel=1e-7), name


@pytest.mark.parametrize("shape", [(4, 500), (2, 101), (3, 14), (1, 333)])
@pytest.mark.parametrize("rho", [-0.6, 0, 0.9, 0.999])
def test_matches_arviz(autoregression, shape, rho):
    draws = np.exp(autoregression(rho, (*shape, 3)))
    summary = summarise(draws)
    for k in range(3):
        scalar = draws[..., k]
        assert summary["ess_bulk"][k] == pytest.approx(arviz.ess(scalar, method="bulk"))
        assert summary["ess_tail"][k] == pytest.approx(arviz.ess(scalar, method="tail", prob=(0.05, 0.95)))
        if shape[0] > 1:
            assert summary["rhat_rank"][k] == pytest.approx(arviz.rhat(scalar, method="rank"))


@pytest.mark.parametrize("length", [1, 3, 700, 701])
def test_estimates_match_numpy_in_any_shape(autoregression, length):
    draws = 1e6 + autoregression(0.3, (2, length, 30, 2))
    summary = summarise(draws, (0.5, 0.9))
    expected = {
        "mean": draws.mean(axis=(0, 1)),
        "median": np.median(draws, axis=(0, 1)),
        "sd": draws.std(axis=(0, 1), ddof=1),
        "lower": np.quantile(draws, [0.25, 0.05], axis=(0, 1)),
        "upper": np.quantile(draws, [0.75, 0.95], axis=(0, 1)),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(summary[name], values, rtol=0, atol=1e-7, strict=True)


@pytest.mark.parametrize("bad", [0.1, np.nan, np.inf])
def test_one_bad_chain_leaves_its_scalar_without_diagnostics(autoregression, bad):
    draws = autoregression(0, (4, 50, 2))
    draws[2, :, 0] = bad
    summary, alone = summarise(draws), summarise(draws[..., 1])
    for name in DIAGNOSTICS:
        assert np.isnan(summary[name][0])
        assert summary[name][1] == alone[name]
