import numpy as np
import pytest

import countlab
from countlab import InputError
from countlab.study.definition.resolve import read_study
from countlab.study.sources.source import open_source
from tests.formula_studies import TRIAL, trial
from tests.studies import GROUPED, run_here, write_study

FORMULA = "y ~ treated + scale(days) + (1 | site)"
pytestmark = pytest.mark.filterwarnings("ignore::countlab.ConvergenceWarning")


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("fit") / "fit.nc"
    frame, _ = countlab.simulate(
        "negbinomial", TRIAL["design"], TRIAL["truth"], formula=TRIAL["formula"], seed=1
    )
    fit = countlab.fit(
        "negbinomial", frame, FORMULA, priors={"b_sd": 1}, check=False, chains=2, draws=100, seed=1
    )
    fit.save(path)
    draws = {name: each.values.reshape(200, -1) for name, each in fit.trace["posterior"].items()}
    return str(path), frame, draws


def source_of(folder, **study):
    return open_source(read_study(write_study(folder, **study)).scenario(None), folder)


def position(draws, values):
    (found,) = np.flatnonzero(draws["alpha"][:, 0] == values["alpha"])[:1]
    return found


def test_each_replicate_takes_one_whole_draw_but_for_what_is_given(tmp_path, saved):
    path, _, draws = saved
    truth = {"draws": path, "b[treated]": 0.25}
    source = source_of(
        tmp_path, **trial(formula=FORMULA, design={"factors": {"site": 10}}) | {"truth": truth}
    )
    drawn = [source.draw(k)[1] for k in range(40)]
    for values in drawn:
        same = np.flatnonzero(draws["b"][:, 0] == values["b"][0])
        assert values["sigma"] in draws["sigma"][same] and values["alpha"] in draws["alpha"][same]
        assert (values["b"][1], len(values["u"])) == (0.25, 10)
    assert len({values["b"][0] for values in drawn}) > 25


def test_the_draws_must_have_each_label(tmp_path, saved):
    with pytest.raises(InputError, match=r"truth\.b\[year\] is missing from truth and from the fit"):
        source_of(tmp_path, **TRIAL | {"truth": {"draws": saved[0]}})
    with pytest.raises(InputError, match=r"truth\.draws: .*absent\.nc"):
        source_of(tmp_path, **TRIAL | {"truth": {"draws": "absent.nc"}})


def around(path, **changes):
    return {"model": None, "design": None, "truth": {"posterior": path}, "replicates": 3} | changes


def test_calibration_around_a_fit_adds_new_counts_for_the_same_rows(tmp_path, saved):
    path, frame, draws = saved
    results, _ = run_here(tmp_path, **around(path))
    data, values = results.data(replicate=2)
    np.testing.assert_array_equal(data.y[:36], frame["y"])
    np.testing.assert_array_equal(data.design.X[36:], countlab.load(path).trace["constant_data/X"])
    assert (data.y[36:] != data.y[:36]).any()
    assert (draws["u"] == values["u"]).all(axis=1).any()
    assert (results.kind, results.settings["base"].method(None).priors["b_sd"]) == ("calibration", 1)
    assert {"b[treated]", "u[1|site=6]", "log_likelihood"} <= set(results.calibration["parameter"])


def test_calibration_around_a_fit_takes_nothing_else_and_needs_enough_draws(tmp_path, saved):
    with pytest.raises(InputError, match="design does not apply here: it comes from the fit"):
        source_of(tmp_path, **around(saved[0], design=TRIAL["design"]))
    with pytest.raises(InputError, match=r"truth\.posterior: The trace was fitted with"):
        source_of(tmp_path, **around(saved[0], model="poisson"))
    with pytest.raises(InputError, match="independent draws for 1,000 replicates"):
        source_of(tmp_path, **around(saved[0], replicates=1000))


def test_an_older_model_takes_both_kinds_of_fit(tmp_path):
    truth = {"theta": [1, 0.5], "sigma1": 0.3, "sigma2": 0.3}
    frame, _ = countlab.simulate("poisson_glmm", GROUPED["design"], truth, seed=1)
    fit = countlab.fit(
        "poisson_glmm", frame.rename(columns={"x1": "depth"}), "y ~ depth + (1 | group)", seed=1
    )
    fit.save(tmp_path / "fit.nc")
    study = {"model": "poisson_glmm", "design": GROUPED["design"], "truth": {"draws": "fit.nc"}}
    assert source_of(tmp_path, **study).draw(0)[1]["theta"][1] in fit.trace["posterior/theta"].values[..., 1]
    results, _ = run_here(tmp_path, **around("fit.nc"))
    assert {"theta[depth]", "sigma2", "log_likelihood"} <= set(results.calibration["parameter"])
