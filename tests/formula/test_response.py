"""Trials, weights and labels on a formula's left side."""

import numpy as np
import pandas as pd
import pytest

import countlab
from countlab import InputError
from countlab.data import CountData, Design
from countlab.formula.reading import read_data
from countlab.models.linear import LINEAR
from countlab.models.registry import get_model
from tests.references import DATA
from tests.studies import run_here

ZERO_TRIALS = pd.read_csv(DATA / "faults" / "zero_trials.csv")
SHARES = pd.read_csv(DATA / "faults" / "share_weights.csv").assign(n=[20, 100, 60, 40, 100, 20])


@pytest.mark.parametrize("estimator", ["ml", "quasi", "linear"])
def test_a_row_without_trials_is_no_observation(estimator):
    whole, rest = (
        countlab.fit("binomial", table, "cbind(s, n - s) ~ arm", estimator=estimator)
        for table in (ZERO_TRIALS, ZERO_TRIALS.query("n > 0"))
    )
    pd.testing.assert_frame_equal(whole.summary(), rest.summary())
    assert whole.means("arm")["mean"].tolist() == pytest.approx([0.5, 0.8])


def test_rows_without_trials_add_no_degrees_of_freedom():
    fit = countlab.fit("binomial", ZERO_TRIALS, "cbind(s, n - s) ~ arm", estimator="quasi")
    test = fit.tests().loc["arm"]
    assert (test["df_denominator"], test["p_value"]) == pytest.approx((6, 0.072), abs=5e-4)


def test_a_row_of_weight_0_may_lack_its_values_and_adds_no_level():
    table = {"share": [0.5, 0.25, None], "n": [2, 4, 0], "arm": ["a", "b", "c"]}
    data, _ = read_data(table, "share ~ arm", model=get_model("binomial"), weights="n")
    assert (data.y.tolist(), data.design.coefs) == ([1, 1], ("Intercept", "arm[T.b]"))


@pytest.mark.parametrize("model", [get_model("binomial"), LINEAR])
def test_successes_without_trials_are_refused(model):
    with pytest.raises(InputError, match="successes in row 1"):
        read_data({"s": [1, 1, 0], "n": [2, 0, 2]}, "s | trials(n) ~ 1", model=model)


def test_a_data_set_can_leave_out_the_rows_that_observe_nothing():
    design = Design(np.ones((3, 1)), np.zeros(3), ("Intercept",), trials=np.array([4, 0, 2]))
    observed = CountData(np.array([3, 0, 0]), design).observed()
    assert (observed.y.tolist(), observed.design.trials.tolist()) == ([3, 0], [4, 2])


@pytest.mark.parametrize("left", ["share", "logit(share)", "s / n", "s / (s + f)", "log((s + 1) / n)"])
def test_least_squares_weights_a_share_and_does_not_repeat_it(left):
    table = SHARES.assign(s=(SHARES.share * SHARES.n).round()).eval("f = n - s")
    data, _ = read_data(table, f"{left} ~ arm", model=LINEAR, weights="n")
    assert data.design.weights.tolist() == SHARES.n.tolist()


def test_least_squares_repeats_the_rows_of_a_table_of_frequencies():
    data, _ = read_data({"y": [0, 1, 2], "times": [5, 2, 1]}, "log(y + 1) ~ 1", model=LINEAR, weights="times")
    assert (data.design.observations, data.design.weights) == (8, None)


@pytest.mark.parametrize("is_design", [False, True])
def test_a_method_may_read_a_column_on_its_left_side_alone(is_design, tmp_path):
    table = str(DATA / "faults" / "share_weights.csv")
    settings = {"design": {"data": table}, "truth": {"b": [3, 0]}}
    if not is_design:
        values = {"y": [1, 4, 2, 6], "n": [2, 3, 4, 5], "arm": list("aabb")}
        settings = {"data": {"values": values}, "design": None, "truth": None, "replicates": None}
    methods = {"rates": {"estimator": "linear", "formula": "log((y + 1) / n) ~ arm"}}
    study, _ = run_here(tmp_path, model="poisson", formula="y ~ arm", mcmc=None, methods=methods, **settings)
    assert set(study.estimates["status"]) == {"ok"}


def test_the_success_of_two_labels_is_recorded():
    table = {"fate": ["dead", "alive", "alive"]}
    data, recipe = read_data(table, "fate ~ 1", model=get_model("binomial"))
    assert (data.y.tolist(), recipe.success) == ([1, 0, 0], "dead")


def test_a_truncated_binomial_of_single_trials_is_refused():
    with pytest.raises(InputError, match="Every row has one trial"):
        countlab.fit("truncated_binomial", {"y": [1] * 6, "x": range(6)}, "y ~ x", estimator="ml")
