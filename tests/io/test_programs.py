"""A column from Stata, SPSS or R means what it meant there."""

import numpy as np
import pytest

from countlab import InputError
from countlab.formula.reading import read_data
from countlab.models.registry import get_model
from tests.references import DATA

pytest.importorskip("rdata")
pytest.importorskip("pyreadstat")
pytestmark = pytest.mark.filterwarnings("ignore::countlab.CountlabWarning")


def read(name, terms, **options):
    return read_data(DATA / "faults" / name, f"y ~ {terms}", model=get_model("poisson"), **options)[0].design


def test_codes_that_share_a_label_stay_apart():
    [term] = read("same_labels.dta", "(1 | g)").terms
    assert term.levels == ("Smith (1)", "Smith (2)", "Jones", "Lee (4)", "Lee (5)")


def test_a_partly_labelled_covariate_must_be_called_categories_or_numbers():
    with pytest.raises(InputError, match=r"labels for only some values.*C\(f\).*I\(f\)"):
        read("part_labelled.dta", "f")
    assert [len(read("part_labelled.dta", terms).coefs) for terms in ("C(f)", "I(f)")] == [3, 2]


def test_a_duration_can_pass_a_day():
    assert read("long_hours.sav", "soak").X[:5, 1].tolist() == [10, 12, 11, 30, 36]


def test_a_missing_code_is_found_in_single_precision():
    assert set(read("float_code.dta", "temp", missing=-99.9, drop_missing=True).X[:, 1]) == {1, 2, 3, 4, 5}


def test_64_bit_integers_keep_their_values():
    assert read("integer64.rds", "pop").X[:3, 1].tolist() == [1000, 3000, 2000]


def test_durations_are_in_hours_and_dates_in_their_own_zone():
    assert read("times.rds", "watch").X[:3, 1].tolist() == [0.5, 1.5, 1]
    assert read("times.rds", "days").X[:3, 1].tolist() == [24, 72, 48]
    assert read("times.rds", "ida").X[:3, 1].tolist() == [19000, 19001, 19002]
    assert read("times.rds", "(1 | when)").terms[0].levels[0].startswith("2022-06-01 00:00")


@pytest.mark.parametrize("name", ["unused_scaled.rds", "addNA.rds", "withfn.RData"])
def test_an_unused_column_or_object_does_no_harm(name):
    np.testing.assert_allclose(read(name, "x + (1 | g)").X[:2, 1], [0.918977371608218, 0.782136300731067])


def test_a_scaled_column_and_a_level_for_missing_values_can_be_used():
    assert read("unused_scaled.rds", "z").X[:, 1].std(ddof=1) == pytest.approx(1)
    assert read("addNA.rds", "f").coefs == ("Intercept", "f[T.high]", "f[T.<NA>]")


def test_a_workspace_that_cannot_be_parsed_is_pointed_to_save_rds():
    with pytest.raises(InputError, match="saveRDS"):
        read("withglm.RData", "x")
