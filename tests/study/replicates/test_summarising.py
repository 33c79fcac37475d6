import numpy as np
import pytest

from countlab.models.interface import Parameter
from countlab.models.sampling import sample
from countlab.study.plugins.outcome import Outcome
from countlab.study.replicates.summarising import summarise_draws
from countlab.study.storage.summaries import Record
from tests.studies import run_here

SHAPE = (4, 250)
LATENT = Parameter("z", ("group",), "probability", "lower")


def record_of(draws, parameter=LATENT, truth=None, divergences=0):
    record = Record({} if truth is None else {"z": np.array(truth)}, estimates={"z": draws * 1.0})
    record.outcome = Outcome(record.estimates, divergences=divergences)
    summarise_draws(record, [0.95], {"z": parameter})
    return record


def indicators(*probabilities):
    return np.random.default_rng(0).random((*SHAPE, len(probabilities))) < probabilities


def test_divergences_make_a_fit_unconverged_and_are_counted():
    draws = np.random.default_rng(0).normal(size=SHAPE)
    assert record_of(draws).status == "ok"
    record = record_of(draws, divergences=3)
    assert (record.status, record.reason) == ("unconverged", "3 of its 1,000 draws diverged.")


def test_divergences_count_alike_for_our_samplers_and_for_functions(tmp_path, monkeypatch):
    def with_divergences(*arguments, **options):
        chains = sample(*arguments, **options)
        chains.stats["diverging"][0, :3] = True
        return chains

    monkeypatch.setattr("countlab.study.replicates.methods.sampled.sample", with_divergences)
    (tmp_path / "mine.py").write_text(
        "import numpy as np\n"
        "def fit(data, rng):\n"
        "    flags = {'diverging': np.arange(400).reshape(2, 200) < 3}\n"
        "    return {'posterior': {'theta': rng.normal(3, 0.1, (2, 200))}, 'sample_stats': flags}\n"
    )
    fits = run_here(tmp_path, replicates=1, methods={"ours": {}, "mine": {"function": "mine.py:fit"}})[0].fits
    assert fits["status"].tolist() == ["unconverged"] * 2
    assert fits["reason"].str.startswith("3 of its 400 draws diverged.").all()


@pytest.mark.parametrize("probabilities", [(1, 0, 0.5, 0.002, 0.98), (1, 1)])
def test_exact_draws_of_a_latent_0_or_1_have_converged(probabilities):
    assert record_of(indicators(*probabilities)).status == "ok"


def test_an_indicator_that_is_stuck_in_one_chain_or_slow_has_not():
    stuck = indicators(1, 0.5)
    stuck[0, :, 1] = 0
    slow = np.repeat(indicators(1, 0.5)[:, :10], 25, axis=1)
    assert (record_of(stuck).status, record_of(slow).status) == ("unconverged", "unconverged")


@pytest.mark.parametrize(
    ("values", "parameter", "truth"),
    [
        ([1], Parameter("z"), None),
        ([0, 1], Parameter("z", ("coef",)), [0, 1]),
        ([0, 0], LATENT, [0.3, -0.2]),
        ([1, 0.5], LATENT, None),
    ],
)
def test_a_continuous_parameter_that_is_stuck_at_0_or_1_has_not(values, parameter, truth):
    assert record_of(np.ones((*SHAPE, 1)) * values, parameter, truth).status == "unconverged"
