import pytest

from countlab.errors import InputError
from countlab.study.plugins.outcome import Outcome, stop_if_hopeless


def test_one_early_success_lets_the_run_go_on():
    failed, fine = Outcome(error="It crashed."), Outcome(draws={})
    stop_if_hopeless("mine", [*[failed] * 9, fine, *[failed] * 20], 100)
    with pytest.raises(InputError, match="first 3 replicates:\nIt crashed"):
        stop_if_hopeless("mine", [failed] * 3, 3)
