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
