import pytest

from countlab import CountlabWarning, InputError
from countlab.study.definition.resolve import read_study
from tests.studies import GROUPED, write_study

ZTNB = GROUPED | {"model": "ztnb", "truth": GROUPED["truth"] | {"alpha": 2}}
POISSON = {"model": "poisson", "formula": "y ~ 1", "truth": {"b": [1]}}


@pytest.mark.parametrize(
    ("study", "name", "key"),
    [
        (POISSON, "ml", "estimator"),
        (POISSON, "negbinomial", "model"),
        (POISSON, "nbinom2", "model"),
        (ZTNB, "ztp", "model"),
        ({}, "textbook", "sampler"),
    ],
)
@pytest.mark.parametrize("settings", [None, {}])
def test_a_method_that_is_only_the_name_of_another_is_refused(tmp_path, study, name, key, settings):
    with pytest.raises(InputError, match=f"methods.{name} is only a name.*{{{key}: {name}}}"):
        read_study(write_study(tmp_path, **study, methods={name: settings}))


def test_such_a_name_with_other_settings_gets_one_warning(tmp_path):
    with pytest.warns(CountlabWarning, match="fits poisson with the estimator 'ml'.*{model: zip}") as caught:
        read_study(write_study(tmp_path, **POISSON, methods={"zip": {"estimator": "ml"}}))
    assert len(caught) == 1


@pytest.mark.filterwarnings("error")
def test_what_was_meant_gets_none(tmp_path):
    methods = {"ztnb": {}, "posterior": {}, "tuned": {}, "ztp": {"model": "ztp"}}
    assert read_study(write_study(tmp_path, **ZTNB, methods=methods | {"textbook": {"sampler": "textbook"}}))
