import pytest

from countlab import InputError
from countlab.study.keys.checking import check_keys
from countlab.study.keys.settings import Study


@pytest.mark.parametrize(
    ("keys", "remedy"),
    [
        ({"chains": 2}, "Did you mean 'mcmc.chains'?"),
        ({"chians": 2}, "Did you mean 'mcmc.chains'?"),
        ({"reps": 9}, "Did you mean 'replicates'?"),
        ({"n_sims": 9}, "Did you mean 'replicates'?"),
        ({"groups": 9}, "Did you mean 'design.groups'?"),
        ({"sampler": "textbook"}, "Did you mean 'methods.NAME.sampler'?"),
        ({"truth": {"theta": 1}, "theta": 2}, "Did you mean 'truth.theta'?"),
        ({"mcmc": {"burn_in": 9}}, "Did you mean 'warmup'?"),
        ({"mcmc": {"seed": 9}}, "Did you mean 'seed', outside mcmc?"),
        ({"design": {"obs": 9}}, "Did you mean 'observations'?"),
        ({"mcmc": {"zebra": 9}}, "Choose from: chains, draws, warmup, thin, chunks."),
    ],
)
def test_an_unknown_key_is_led_to_the_one_meant(keys, remedy):
    with pytest.raises(InputError) as caught:
        check_keys(Study, {"model": "zip", **keys})
    assert str(caught.value).endswith(f"is not a known key. {remedy}")
