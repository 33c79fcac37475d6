from pathlib import Path

import pytest

from countlab.models.registry import BUILT_IN, get_model
from countlab.study.definition.resolve import read_study

STUDIES = Path(__file__).parents[1] / "config" / "studies"
pytestmark = pytest.mark.filterwarnings("ignore:.*targets the wrong posterior")


@pytest.mark.parametrize("path", sorted(STUDIES.rglob("*.yaml")), ids=lambda path: path.stem)
def test_each_bundled_study_is_valid(path):
    assert read_study(path).name == path.stem


def test_the_calibration_studies_cover_every_sampler_and_share_one_false_alarm_in_100():
    studies = [read_study(path) for path in (STUDIES / "calibration").glob("*.yaml")]
    assert sum(study.study["calibration"]["false_alarm"] for study in studies) == pytest.approx(0.01)
    methods = [
        method for study in studies for each in study.scenarios.values() for method in each.methods.values()
    ]
    assert {(method.model, method.sampler) for method in methods} == {
        (name, sampler) for name in BUILT_IN for sampler in get_model(name).samplers
    }
