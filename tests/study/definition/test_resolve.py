import json
import re

import pytest

from countlab import CountlabWarning, InputError
from countlab.study.definition.resolve import read_study
from countlab.study.keys.settings import Study
from countlab.study.manifest import Manifest
from tests.conftest import ROOT
from tests.studies import GROUPED, write_study

SIZES = GROUPED["design"]
MISTAKES = [
    ({"replicats": 3}, "replicats is not a known key. Did you mean 'replicates'?"),
    ({"mcmc": {"chians": 2}}, "mcmc.chians is not a known key. Did you mean 'chains'?"),
    ({"methods": {"a": {"samplr": "x"}}}, "methods.a.samplr is not a known key. Did you mean 'sampler'?"),
    ({"methods": {"a": {"sampler": "textbok"}}}, "Did you mean 'textbook'?"),
    ({"methods": {"a": {"priors": {"phi_c": 1}}}}, "methods.a.priors.phi_c"),
    ({"methods": {"a": {"model": "ztp"}}}, "methods.a.model: 'ztp' needs groups"),
    ({"methods": {"a": {"options": {"k": 1}}}}, "methods.a.options does not apply"),
    ({"methods": {"a": {"init": {"theta": -1}}}}, "methods.a.init.theta must be above 0"),
    ({"model": "zipp"}, "Did you mean 'zip'?"),
    ({"published": [{"source": "s", "method": "zap", "values": {}}]}, "published[0].method"),
    ({"model": None}, "model is missing"),
    ({"truth": None}, "truth is missing"),
    ({"truth": "prio"}, "truth cannot be 'prio'. Did you mean 'prior'?"),
    ({"traces": "populaton"}, "Did you mean 'population'?"),
    (
        {"priors": {"theta_shap": 1}},
        "priors.theta_shap is not known to model 'zip'. Did you mean 'theta_shape'?",
    ),
    ({"replicates": 0}, "replicates must be greater than or equal to 1, not 0"),
    ({"replicates": 2.5}, "replicates must be a valid integer"),
    ({"replicates": True}, "replicates must be a number, not true"),
    ({"replicates": {"mcse": {"coverge": 0.1}}}, "Did you mean 'coverage'?"),
    ({"replicates": {"mcse": {"bias": -1}}}, "replicates.mcse.bias must be greater than 0"),
    ({"interval": 95}, "interval must be less than 1, not 95"),
    ({"formula": "y ~ 1"}, "formula does not apply"),
    ({"design": {"observations": 5, "groups": 2}}, "design.groups does not apply"),
    ({"design": {"observations": 10**12}}, "the limit is 20,000,000"),
    ({"mcmc": {"draws": 10**10}}, "Lower mcmc.draws"),
    (
        {"replicates": 10**8},
        "100,000,000 fits, and the limit is 10,000,000. To run it all the same, add `max_fits",
    ),
    ({"grid": {f"k{k}": list(range(10)) for k in range(12)}}, "6,000,000,000,000 fits"),
    ({"grid": {"design.observaitons": [1]}}, "Did you mean 'observations'?"),
    ({"grid": {"truth.phi": [0.5, 2]}}, "truth.phi must lie between 0 and 1, not be 2. (In scenario phi=2.)"),
    ({"grid": {"truth.phi": 0.5}}, "grid.truth.phi must be a valid list"),
    ({"grid": {"truth.theta": [2, 2.0]}}, "this scenario twice"),
    ({"grid": {"seed": [1]}, "exclude": [{"seed": 2}]}, "exclude[0] matches no scenario"),
    (GROUPED | {"truth": {"mu_beta": [1, 2], "Sigma": [[1, 2], [2, 1]]}}, "truth.Sigma is a covariance"),
    (GROUPED | {"design": SIZES | {"coefficients": 3}}, "truth.mu_beta must be a list of 3 numbers"),
    (
        GROUPED | {"design": SIZES | {"observations": [4, 5]}},
        "design.observations must be one number or a list of 3",
    ),
    (GROUPED | {"design": SIZES | {"observations": [4, 0, 5]}}, "design.observations[1] must be greater"),
    (GROUPED | {"design": SIZES | {"covariates": {"a": "normall"}}}, "Did you mean 'normal'?"),
    (GROUPED | {"design": SIZES | {"covariates": {"a": {"sdd": 1}}}}, "Did you mean 'sd'?"),
    (GROUPED | {"design": SIZES | {"covariates": {"a": {"p": 0.2}}}}, "design.covariates.a: 'p' goes with"),
]


@pytest.mark.parametrize(("changes", "message"), MISTAKES, ids=[message[:40] for _, message in MISTAKES])
def test_a_mistake_is_named(tmp_path, changes, message):
    with pytest.raises(InputError, match=rf"study\.yaml: .*{re.escape(message)}"):
        read_study(write_study(tmp_path, **changes))


@pytest.mark.parametrize("text", ["", "- a\n", "words\n"])
def test_a_file_that_is_no_mapping_is_refused(tmp_path, text):
    (tmp_path / "study.yaml").write_text(text)
    with pytest.raises(InputError, match=r"study\.yaml"):
        read_study(tmp_path / "study.yaml")


def test_the_limit_on_fits_can_be_raised(tmp_path):
    assert read_study(write_study(tmp_path, replicates=10**8, max_fits=10**8)).replicates == {"base": 10**8}


def test_a_default_written_out_and_a_number_respelt_change_no_file(tmp_path):
    def folders(**changes):
        scenario = read_study(write_study(tmp_path, **GROUPED | changes)).scenario(None)
        return scenario.stream, scenario.data, scenario.method(None).summaries

    design = {"observations": [8, 8.0, 8], "covariates": {"x1": "normal"}}
    truth = {"Sigma": [[0.2, 0], [0.0, 0.2]], "mu_beta": [1.0, 0.5]}
    assert folders(design=design, truth=truth, priors={"sigma_beta": 5.0}, methods={"ztp": None}) == folders()
    assert folders(seed=6)[0] != folders()[0]


def test_a_method_inherits_the_priors_that_its_model_knows_and_the_run_length(tmp_path):
    methods = {"wrong": {"model": "ztp", "priors": {"nu": 9}, "mcmc": {"draws": 7}}}
    truth = GROUPED["truth"] | {"alpha": 2}
    changes = GROUPED | {
        "model": "ztnb",
        "truth": truth,
        "priors": {"a": 3, "sigma_beta": 2},
        "methods": methods,
    }
    study = read_study(write_study(tmp_path, **changes))
    method = study.scenario(None).method("wrong")
    assert method.priors == {"sigma_beta": 2, "S0": [[1, 0], [0, 1]], "nu": 9}
    assert method.mcmc == {"chains": 2, "draws": 7, "warmup": 20, "thin": 1}
    assert Manifest.from_json(study.to_json()).to_json() == study.to_json()


def test_vague_priors_are_warned_of_before_a_calibration_study(tmp_path):
    with pytest.warns(CountlabWarning, match="sigma_beta"):
        read_study(write_study(tmp_path, **GROUPED | {"truth": "prior", "priors": {"sigma_beta": 30}}))


def test_the_published_schema_has_every_key():
    stored = json.loads((ROOT / "workflow" / "schemas" / "study.schema.json").read_text())

    def keys(schema):
        return {block["title"]: set(block["properties"]) for block in (schema, *schema["$defs"].values())}

    assert keys(stored) == keys(Study.model_json_schema()), "Run `make schema`."
