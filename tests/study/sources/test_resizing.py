from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import countlab
from countlab import InputError
from countlab.study.definition.resolve import read_study
from countlab.study.sources.resizing import choose_levels
from countlab.study.sources.source import open_source
from tests.formula_studies import TREATED
from tests.studies import write_study

FAULTS = Path(__file__).parents[2] / "data" / "faults"


def test_alternating_arms_stay_even_for_an_older_model():
    arms = []
    for scenario in read_study(FAULTS / "alternating.yaml").scenarios.values():
        design = open_source(scenario, FAULTS).layout
        treated = design.X[np.unique(design.group, return_index=True)[1], 1]
        arms.append(np.bincount(treated.astype(int)).tolist())
    assert arms == [[3, 3], [9, 9]]


@pytest.mark.parametrize("count", range(2, 30, 2))
def test_each_of_two_crossed_traits_keeps_its_shares(count):
    traits = [np.arange(12) % 2, np.arange(12) // 6]
    chosen = choose_levels(np.random.default_rng(count).integers(1, 9, 12), traits, count)
    assert [trait[chosen].sum() for trait in traits] == [count // 2] * 2
    assert np.ptp(np.bincount(chosen, minlength=12)) <= 1


@pytest.fixture
def resized(tmp_path):
    rows = pd.MultiIndex.from_product([[*"ABCD"], [*"xy"], [2010, 2012, 2014]], names=["site", "p", "year"])
    table = rows.to_frame(index=False).assign(effort=np.arange(24) + 1.0)
    table = table.assign(plot=table["site"] + table["p"], treated=table["site"].isin(["A", "C"]) * 1)
    table.assign(since=table["year"] - 2010).to_csv(tmp_path / "pilot.csv", index=False)

    def simulate(formula="y ~ treated + since + offset(log(effort)) + (1 | site) + (1 | plot)", **design):
        design = {"data": str(tmp_path / "pilot.csv"), **design}
        return countlab.simulate("poisson", design, "prior", formula=formula, seed=1)[0]

    return simulate


@pytest.mark.parametrize("sites", [2, 4, 6, 14])
def test_copies_of_a_site_have_their_own_plots_and_keep_the_arms(resized, sites):
    frame = resized(factors={"site": sites})
    assert (frame["site"].nunique(), frame["plot"].nunique(), len(frame)) == (sites, 2 * sites, 6 * sites)
    assert frame["treated"].mean() == 0.5
    assert (frame.groupby("plot")["site"].nunique() == 1).all()


@pytest.mark.parametrize(
    ("wanted", "years"),
    [(2, [2010, 2012]), (5, [2010, 2012, 2014, 2016, 2018]), ([2010, 2030], [2010, 2030])],
)
def test_more_years_continue_the_sequence(resized, wanted, years):
    frame = resized(factors={"year": wanted})
    assert frame["year"].value_counts().to_dict() == dict.fromkeys(years, 8)
    assert (frame["since"] == frame["year"] - 2010).all()
    assert frame["plot"].nunique() == 8


def test_rows_repeat_and_a_covariate_can_be_drawn_afresh(resized):
    frame = resized(factors={"site": 10}, observations=2, covariates={"treated": TREATED})
    assert (len(frame), frame["treated"].mean()) == (120, 0.5)
    assert (frame.groupby(["plot", "since"]).size() == 2).all()


def test_a_missing_column_names_the_key_that_asks_for_it(resized):
    with pytest.raises(InputError, match=r"design\.factors\.sight: There is no column 'sight'"):
        resized(factors={"sight": 3})
    with pytest.raises(InputError, match="formula: There is no column 'dose'"):
        resized("y ~ dose")


@pytest.mark.parametrize("term", ["poly(dose, 2)", "scale(dose)", "center(dose)", "ns(dose, 2)"])
def test_a_true_coefficient_is_the_same_effect_at_every_size(term, tmp_path):
    truth = {"b": [1, 0.5, 0.2][: 2 + ("2" in term)]}
    design = {"factors": {"dose": 4, "site": 3}}
    path = write_study(
        tmp_path,
        model="poisson",
        formula=f"y ~ {term}",
        design=design,
        truth=truth,
        grid={"design.factors.site": [3, 30], "design.factors.dose": [4, 6]},
    )
    rows = [open_source(each, tmp_path).layout for each in read_study(path).scenarios.values()]
    for layout in rows:
        np.testing.assert_allclose(layout.X[layout.columns["dose"] == 2][0], rows[0].X[3])


def test_a_longer_stepped_wedge_stays_treated(tmp_path):
    design = {"data": str(FAULTS / "wedge.csv"), "factors": {"period": 10}}
    table, _ = countlab.simulate("poisson", design, {"b": [1, 0, 0]}, formula="y ~ treated + period", seed=1)
    assert table.query("period >= 5")["treated"].all() and table["period"].max() == 10
