import shutil
from pathlib import Path

import pytest

import countlab
from countlab.io.yaml_file import read_yaml
from countlab.models.registry import BUILT_IN, get_model
from countlab.study.definition.resolve import read_study
from tests.studies import run_here

STUDIES = Path(__file__).parents[1] / "config" / "studies"
AROUND_A_FIT = STUDIES.parent / "around_a_fit" / "medpar_calibration.yaml"
pytestmark = pytest.mark.filterwarnings("ignore:.*targets the wrong posterior")


@pytest.mark.parametrize("path", sorted(STUDIES.rglob("*.yaml")), ids=lambda path: path.stem)
def test_each_bundled_study_is_valid(path):
    assert read_study(path).name == path.stem


def test_the_calibration_studies_cover_every_sampler_and_share_one_false_alarm_in_100():
    paths = list((STUDIES / "calibration").glob("*.yaml"))
    alarms = [read_yaml(path)["calibration"]["false_alarm"] for path in (*paths, AROUND_A_FIT)]
    assert 0.009 < sum(alarms) <= 0.01
    studies = map(read_study, paths)
    methods = [
        method for study in studies for each in study.scenarios.values() for method in each.methods.values()
    ]
    assert {(method.model, method.sampler) for method in methods if method.model in BUILT_IN} == {
        (name, sampler) for name in BUILT_IN for sampler in get_model(name).samplers
    }
    forms, _, distributions = zip(
        *(m.model.rpartition("_") for m in methods if m.model not in BUILT_IN), strict=True
    )
    assert (len(set(forms)), len(set(distributions))) == (4, 6)


@pytest.mark.slow
def test_calibration_around_a_fit_passes_and_finds_the_planted_fault(tmp_path):
    design, truth = {"factors": {"site": 6}, "observations": 15}, {"b": [0], "sigma": [0.3], "alpha": 2}
    frame, _ = countlab.simulate("truncated_negbinomial", design, truth, formula="y ~ (1 | site)", seed=1)
    countlab.fit("truncated_negbinomial", frame, "y ~ (1 | site)", seed=1, check=False).save(
        tmp_path / "fit.nc"
    )
    shutil.copy(AROUND_A_FIT.with_name("planted_fault.py"), tmp_path)
    changes = {"model": None, "design": None, "truth": {"posterior": "fit.nc"}, "replicates": 50}
    verdicts = run_here(tmp_path, **read_yaml(AROUND_A_FIT) | changes)[0].calibration
    assert set(verdicts.query("verdict == 'fail'")["method"]) == {"planted_fault"}


@pytest.mark.slow
def test_campbells_selection_differs_under_a_planted_fault(tmp_path):
    path = STUDIES / "reproduction" / "campbell_selection.yaml"
    shutil.copy(path.with_suffix(".csv"), tmp_path)
    keys = read_yaml(path) | {"replicates": 100, "mcmc": None}
    assert set(run_here(tmp_path, **keys)[0].published["verdict"]) == {"agrees"}
    keys["methods"]["after_aic"]["by"] = "bic"
    assert set(run_here(tmp_path, **keys)[0].published.query("verdict == 'differs'")["method"]) == {
        "after_aic"
    }
