import numpy as np
import pytest

from countlab.errors import InputError
from countlab.models.registry import get_model
from countlab.study.replicates.matching import BoundModel, check_renames, match_function, match_model
from tests.designs import make_design

ZTP, ZTNB, GLMM = map(get_model, ("ztp", "ztnb", "poisson_glmm"))
DESIGN = make_design(ZTP, [2] * 3)


def draws_of(model):
    rng = np.random.default_rng(0)
    return {p.name: rng.random((2, 5, *p.shape(DESIGN))) for p in model.parameters}


def match(values, renames, model, design, leading=2, fitted=None, estimands=()):
    """The values along the true parameters, and the names that have no counterpart."""
    true, shapes = BoundModel(model, design, estimands), {n: a.shape[leading:] for n, a in values.items()}
    found = (
        match_model(true, BoundModel(fitted, design), renames)
        if fitted
        else match_function(true, shapes, {}, renames)
    )
    reported = found.estimates(values, leading)
    return found.on_truth(reported, leading), [name for name in reported if name not in found.true]


def test_namesakes_match_only_where_they_mean_the_same():
    matched, unmatched = match(draws_of(ZTNB), {}, ZTP, DESIGN, fitted=ZTNB)
    assert (list(matched), unmatched) == (["mu_beta", "Sigma", "beta"], ["alpha"])
    assert match(draws_of(GLMM), {}, ZTP, DESIGN, fitted=GLMM)[0] == {}


def test_a_mapping_renames_parameters_and_single_entries():
    draws = draws_of(GLMM)
    whole, _ = match(draws, {"theta": "mu_beta"}, ZTP, DESIGN, fitted=GLMM)
    np.testing.assert_array_equal(whole["mu_beta"], draws["theta"])
    entry, unmatched = match(draws, {"theta[x1]": "mu_beta[x1]"}, ZTP, DESIGN, fitted=GLMM)
    np.testing.assert_array_equal(entry["mu_beta"], draws["theta"] * [np.nan, 1])
    assert "theta" not in unmatched


def test_a_function_may_return_labels_estimands_and_extras():
    values = {
        "mu_beta[Intercept]": np.ones(4),
        "slope": np.full(4, 2),
        "ratio": np.ones(4),
        "aic": np.ones(4),
    }
    values["Sigma"] = np.ones((4, 2, 2))
    mapping = {"slope": "mu_beta[x1]", "Sigma": None}
    matched, unmatched = match(values, mapping, ZTP, DESIGN, leading=1, estimands=["ratio"])
    assert matched["mu_beta"].tolist() == [[1, 2]] * 4
    assert (list(matched), unmatched) == (["mu_beta", "ratio"], ["aic", "Sigma (own)"])


def test_a_wrong_shape_is_an_error():
    with pytest.raises(InputError, match=r"shape \(3,\), but the true 'mu_beta' has \(2,\)"):
        match({"mu_beta": np.ones((1, 9, 3))}, {}, ZTP, DESIGN)


@pytest.mark.parametrize(
    ("mapping", "message"),
    [
        ({"theta": "mu_bet"}, "Did you mean 'mu_beta'"),
        ({"thet": "mu_beta"}, "Did you mean 'theta'"),
        ({"sigma1": "Sigma"}, "shape"),
        ({"sigma1": "mu_beta[x1]", "sigma2": "mu_beta[x1]"}, "already"),
    ],
)
def test_a_bad_mapping_is_refused_with_its_key(mapping, message):
    with pytest.raises(InputError, match=f"parameters.{list(mapping)[-1]}: .*{message}"):
        check_renames(mapping, BoundModel(ZTP, DESIGN), BoundModel(GLMM, DESIGN), "parameters")
