import numpy as np
import pytest

from tests.studies import run_here


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    estimands = {"t/c": "theta / 2", "t_c": "theta + 5", "t\tc": "-theta", "draw": "2 * theta"}
    changes = {"replicates": 2, "interval": 0.93, "traces": "all", "estimands": estimands}
    return run_here(tmp_path_factory.mktemp("traces"), **changes)[0]


def test_names_that_netcdf_would_spell_alike_keep_their_own_draws(results):
    ends = results.estimates.pivot(index="replicate", columns="parameter", values="upper")
    np.testing.assert_allclose(ends["t/c"], ends["theta"] / 2)
    np.testing.assert_allclose(ends["t_c"], ends["theta"] + 5)
    np.testing.assert_allclose(ends["draw"], ends["theta"] * 2)
    assert (ends["t\tc"] < 0).all()
    assert results.traces()["posterior"]["t_c"].attrs["label"] == "t_c"


@pytest.mark.parametrize("replicate", [None, 1])
def test_divergences_are_stored_as_booleans(results, replicate):
    flags = results.traces(replicate=replicate)["sample_stats"]["diverging"]
    assert flags.dtype == bool and not flags.any()


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_plots_a_stored_trace(results):
    import arviz
    from matplotlib import pyplot

    trace = results.traces(replicate=1)
    if arviz.__version__ < "1":
        trace = arviz.InferenceData.from_datatree(trace)
    arviz.plot_trace(trace, var_names=["theta"])
    lines = [line.get_ydata() for axes in pyplot.gcf().axes for line in axes.lines]
    pyplot.close()
    assert any(np.array_equal(line, trace["posterior"]["theta"][0]) for line in lines)
