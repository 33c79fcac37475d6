import pytest

from countlab import InputError
from countlab.study.keys.grid import apply, expand, scenario_id
from countlab.study.keys.settings import Study


def scenarios(**keys):
    return expand(Study(model="any", **keys))


def test_a_grid_is_crossed_with_listed_scenarios_less_those_excluded():
    found = scenarios(
        grid={"truth.alpha": [0.5, 2.0]},
        scenarios=[{"design.groups": 10}, {"design.groups": 40}],
        exclude=[{"truth.alpha": 2, "design.groups": 10.0}],
    )
    assert list(found) == ["groups=10,alpha=0.5", "groups=40,alpha=0.5", "groups=40,alpha=2"]


def test_ids_do_not_depend_on_order():
    one = scenarios(grid={"priors.x": [1, 2], "truth.x": [3]})
    assert one == scenarios(grid={"truth.x": [3.0], "priors.x": [2, 1]})
    assert set(one) == {"priors.x=1,truth.x=3", "priors.x=2,truth.x=3"}


def test_ids_of_awkward_values_are_distinct_and_safe_in_a_shell():
    values = [[1, 2], [[1], [2]], "1 2", "$(rm x)", "../up", "é", "è", {"a": 1}, None, "x" * 99, "x" * 100]
    ids = {scenario_id({"key": value}) for value in values}
    assert len(ids) == len(values)
    assert all(each.isascii() and not set(each) & set(" $()/'\"[]{}") and len(each) < 50 for each in ids)


@pytest.mark.parametrize("key", ["truth.mu.1", "truth.mu[1]"])
def test_a_key_may_reach_into_a_list_and_the_document_is_left_alone(key):
    document = {"truth": {"mu": [1, 2]}, "grid": {}}
    assert apply(document, {key: 9, "mcmc.draws": 5}) == {"truth": {"mu": [1, 9]}, "mcmc": {"draws": 5}}
    assert document["truth"] == {"mu": [1, 2]}
    with pytest.raises(InputError, match="has no entry '1'"):
        apply({"truth": {"mu": [1]}}, {key: 9})


@pytest.mark.parametrize(
    ("entry", "id_"),
    [
        ("b[treated:year]", "b.treated_year=0.5"),
        ("sigma[1|site]", "sigma.1_site=0.5"),
        ("b[habitat[T.wood]]", "b.habitat_T.wood=0.5"),
        ("b[poly(x, 2)[1]]", "b.poly_x_2_1=0.5"),
    ],
)
def test_a_key_may_name_a_label_whatever_it_holds(entry, id_):
    assert list(scenarios(grid={f"truth.{entry}": [0.5]})) == [id_]
    assert apply({"truth": {"b": [1, 2]}}, {f"truth.{entry}": 0.5}) == {"truth": {"b": [1, 2], entry: 0.5}}


def test_a_key_may_go_on_past_a_label():
    changed = apply({}, {"priors.b_each[habitat[T.wood]].sd": 2})
    assert changed == {"priors": {"b_each": {"habitat[T.wood]": {"sd": 2}}}}


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("theta", "Did you mean 'truth.theta'?"),
        ("mu_beta[x1]", "Did you mean 'truth.mu_beta[x1]'?"),
        ("groups", "Did you mean 'design.groups'?"),
        ("desing.groups", "Did you mean 'design.groups'?"),
        ("kappa", "such as truth.kappa"),
        ("truth.b[x", "never closed"),
    ],
)
def test_a_key_that_is_no_whole_path_gets_one(key, message):
    with pytest.raises(InputError) as caught:
        scenarios(truth={"theta": 1, "mu_beta": [1, 2]}, grid={key: [1, 2]})
    assert message in str(caught.value)
