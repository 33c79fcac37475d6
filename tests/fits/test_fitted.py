import html
from functools import partial

import pytest

import countlab


def draw(*args):
    return {"b": args[-1].normal(size=1)}


MINE = countlab.Model(
    "poisson",
    (countlab.Parameter("b", ("coef",)),),
    lambda values, design, rng: 0 * design.offset.astype(int) + 77,
    samplers={"mine": countlab.Sampler.from_sweep(draw, draw, warmup=0)},
)


@pytest.mark.parametrize("version", [1, 2])
def test_a_users_model_with_one_of_our_names_is_not_taken_for_ours(version, tmp_path):
    fit = countlab.fit(MINE, {"y": [2, 4, 5]}, "y ~ 1", draws=50, seed=1, check=False)
    if version == 1:
        fit.trace.attrs = {key: value for key, value in fit.trace.attrs.items() if key != "built_in"} | {
            "format_version": 1
        }
    fit.save(path := tmp_path / "trace.nc")
    assert "b[Intercept]" in str(countlab.load(path))
    with pytest.raises(countlab.InputError, match="model="):
        countlab.load(path).predict()
    assert countlab.load(path, model=MINE).predict()["mean"].tolist() == [77] * 3


def test_a_fit_and_its_page_say_which_label_is_the_success(tmp_path):
    table = {"fate": ["dead", "alive", "alive", "alive"] * 5}
    countlab.fit("binomial", table, "fate ~ 1", estimator="ml").save(tmp_path / "fit.nc")
    fit = countlab.load(tmp_path / "fit.nc")
    assert fit.predict()["mean"][0] == pytest.approx(0.25)
    assert "a success is 'dead'" in str(fit)
    assert "a success is 'dead'" in html.unescape(fit.report())


@pytest.mark.parametrize("estimator", ["ml", "posterior"])
def test_a_significance_level_is_refused_as_an_interval(estimator, survey):
    fit = countlab.fit("poisson", survey, "y ~ x + (1 | site)", estimator=estimator, draws=20, check=False)
    by_column = [partial(method, "x") for method in (fit.means, fit.contrasts)]
    for method in (fit.summary, fit.rate_ratios, fit.effects, fit.predict, *by_column):
        with pytest.raises(countlab.InputError, match=r"write 0\.95"):
            method(interval=0.05)
