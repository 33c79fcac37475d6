"""What is more likely a missing value or a slip than data is refused, unless it is meant as typed."""

import numpy as np
import pandas as pd
import pytest

import countlab
from countlab import CountlabWarning, InputError
from countlab.formula.reading import read_design
from countlab.models.registry import get_model
from tests.references import DATA
from tests.studies import run_here

FAULTS = DATA / "faults"
REFUSED = {
    "na_label.csv": ("y ~ arm", r"'NA' in rows 2, 3, 4, 5, 7, .*--missing=NA"),
    "case.csv": ("y ~ arm", "'Control' in row 2 "),
    "code999.csv": ("y ~ temp", r"-999, far from its other values, in rows 5, .*--missing=-999"),
}


def read(cells, terms="x", **options):
    return read_design({"x": cells}, f"~ {terms}", model=get_model("poisson"), **options)[0]


@pytest.mark.parametrize("name", REFUSED)
def test_a_refusal_names_the_rows_and_a_fit_as_typed_is_never_refused_again(name, tmp_path):
    formula, message = REFUSED[name]
    arguments = "poisson", FAULTS / name, formula
    with pytest.raises(InputError, match=f"{message}.*--as-typed"):
        countlab.fit(*arguments, estimator="ml", drop_missing=True)
    fit = countlab.fit(*arguments, estimator="ml", as_typed=True)
    fit.save(tmp_path / "fit.nc")
    predicted = countlab.load(tmp_path / "fit.nc").predict(FAULTS / name)
    np.testing.assert_allclose(predicted["mean"], fit.predict()["mean"])


def test_the_command_takes_labels_as_typed_if_it_is_told_to(command):
    arguments = "fit", "poisson", FAULTS / "na_label.csv", "--formula", "y ~ arm", "--estimator", "ml"
    code, _, errors = command(*arguments)
    assert code != 0 and "--as-typed" in errors
    code, output, _ = command(*arguments, "--as-typed")
    assert code == 0 and "b[arm[T.placebo]]" in output


def test_a_declared_code_gives_the_slope_of_the_other_rows():
    with pytest.warns(CountlabWarning, match="Dropped 3"):
        fit = countlab.fit(
            "poisson", FAULTS / "code999.csv", "y ~ temp", estimator="ml", missing=-999, drop_missing=True
        )
    assert fit.summary().loc["b[temp]", "estimate"] == pytest.approx(0.153, abs=5e-4)


@pytest.mark.parametrize("terms", ["x", "(1 | x)", "I(x == 'a')"])
@pytest.mark.parametrize("label", ["N/A", "NaN", "NULL", ".", "-", "-999", " na"])
def test_a_label_for_a_missing_value_is_refused_unless_its_category_is_declared(terms, label):
    cells = ["a", "b", label, "a", "b"]
    with pytest.raises(InputError, match=r"in row 2 .*missing value"):
        read(cells, terms)
    assert read(pd.Categorical(cells), terms).rows == 5


@pytest.mark.parametrize(
    "cells",
    [
        [12, 15, 20, 999],
        [12, 15, 20, 99],
        [1, 3, 5, -9],
        [0, 800, 3000, -999],
        [2001, 2002, 2003, 9999],
        [1, 2, 3, 998, 999],
        [-5, 2, 3, -9999, 9999],
        np.array([1, 2, 3, -99.9], np.float32),
        ["1,5", "2,5", "3", "-999,0"],
    ],
)
def test_a_usual_code_far_from_the_other_values_is_refused(cells):
    with pytest.raises(InputError, match="far from its other values"):
        read(cells)
    assert read(cells, as_typed=True).rows == len(cells)


@pytest.mark.parametrize(
    ("cells", "terms"),
    [
        ([18, 45, 80, 99], "x"),
        ([999, 1010, 1012], "x"),
        ([-9, -2, 4, 10], "x"),
        ([0, 1, 10, 1000], "x"),
        ([0, 99, 0], "x"),
        ([1, 2, 999], "(1 | x)"),
        (["none", "some", "much"], "x"),
        (["+", "-", "+"], "x"),
        (["-1", "0", "1"], "C(x)"),
        (["1E20", "2E20"], "(1 | x)"),
    ],
)
def test_ordinary_values_are_not_refused(cells, terms):
    assert read(cells, terms).rows == len(cells)


@pytest.mark.parametrize(
    "cells",
    [
        [2.0**53, 2.0**53 + 2],
        np.array([2**24, 2**24 + 2], np.float32),
        ["1.23457E+17", "1.3E+17"],
        ["a", 1e17],
    ],
)
def test_labels_that_floats_may_have_merged_are_refused(cells):
    with pytest.raises(InputError, match="too long for floats"):
        read(cells, "(1 | x)")


def test_simulated_data_are_never_refused():
    design = {"factors": {"x": [1, 2, 999], "region": ["NA", "EU", "eu"]}, "observations": 3}
    frame, _ = countlab.simulate("poisson", design, {"b": [1, 0, 0, 0]}, formula="y ~ x + region", seed=1)
    assert countlab.fit("poisson", frame, "y ~ x + region", estimator="ml").converged


def test_a_study_reads_its_table_as_typed_if_it_says_so_or_lists_the_levels(tmp_path):
    def run(name, **design):
        (tmp_path / name).mkdir()
        design = {"data": str(FAULTS / "na_label.csv"), **design}
        settings = {
            "model": "poisson",
            "formula": "y ~ arm",
            "truth": {"b": [1, 0, 0]},
            "replicates": 2,
            "mcmc": None,
        }
        run_here(tmp_path / name, design=design, methods={"ml": {"estimator": "ml"}}, **settings)

    with pytest.raises(InputError, match=r"design\.data: .*as_typed: true"):
        run("refused")
    run("typed", read={"as_typed": True})
    run("listed", factors={"arm": ["placebo", "NA", "treated"]})
