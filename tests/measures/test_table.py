import numpy as np
import pandas as pd
import pytest

import countlab
from countlab.measures.table import standardise

# What rsimsum gives for MIsim: the estimate and Monte Carlo SE for CC, MI_LOGT and MI_T.
MISIM = {
    "bias": [0.01676616, 0.004778676, 0.0009230987, 0.004174410, -0.001190835, 0.004250977],
    "empirical_se": [0.1511150, 0.003380725, 0.1320064, 0.002953231, 0.1344277, 0.003007399],
    "mse": [0.02309401, 0.001133839, 0.01740913, 0.0008812805, 0.01805415, 0.0009112249],
    "model_se": [0.1470963, 0.0005274099, 0.1349413, 0.0006046041, 0.1338346, 0.0005856362],
    "model_se_error": [-2.659384, 2.205482, 2.223259, 2.332338, -0.4412233, 2.269522],
    "precision_gain": [0, 0, 31.04634, 3.937473, 26.36816, 3.842379],
    "coverage": [0.943, 0.007331507, 0.949, 0.006956939, 0.943, 0.007331507],
    "bias_eliminated_coverage": [0.940, 0.007509993, 0.949, 0.006956939, 0.943, 0.007331507],
    "power": [0.946, 0.007147307, 0.969, 0.005480785, 0.963, 0.005969171],
}


def test_gives_the_whole_misim_table(shared):
    frame = pd.read_csv(shared / "data/misim.csv").sample(frac=1, random_state=0)
    columns = {"truth": 0.5, "estimate": "b", "se": "se", "replicate": "dataset", "reference": "CC"}
    table = countlab.performance(frame, **columns, normal_theory=True)
    for name, published in MISIM.items():
        rows = table[table.measure == name].sort_values("method")
        np.testing.assert_allclose(rows[["estimate", "mcse"]].to_numpy().ravel(), published, rtol=1e-6)
    of_significant_fits = table.measure.isin(["wrong_sign", "exaggeration"])
    assert set(table.n[~of_significant_fits]) == {1000}
    assert set(table.n[of_significant_fits]) == {946, 963, 969}


@pytest.fixture
def outside():
    return pd.DataFrame({"size": [10, 10, 20, 20], "b": [1.0, 3.0, 2.0, 6.0], "s": 1.0})


def test_any_columns_can_tell_scenarios_apart(outside):
    table = countlab.performance(outside, truth=1, estimate="b", se="s", by="size", interval=0.99)
    values = table.pivot(index="size", columns="measure", values="estimate")
    assert values.bias.to_dict() == {10: 1, 20: 3}
    assert values.coverage.to_dict() == {10: 1, 20: 0.5}
    assert "converged" not in values
    assert list(standardise(outside, truth=1, estimate="b", by="size").scenario[1:3]) == [
        "size=10",
        "size=20",
    ]


def test_our_own_table_needs_no_keywords():
    frame = pd.DataFrame(
        {"scenario": "a", "method": "m", "parameter": "sd", "replicate": range(3), "truth": 1.0}
    )
    frame = frame.assign(mean=[2, 4, np.nan], sd=1, lower=0, upper=[2, 0.5, 9], rhat_rank=1.0)
    table = countlab.performance(frame.assign(status=["ok", "unconverged", "failed"]), never_zero=["sd"])
    values = table.set_index("measure").estimate
    assert list(table) == ["scenario", "parameter", "method", "measure", "estimate", "mcse", "n"]
    assert (values.bias, values.coverage, values.converged) == (2, 0.5, 0.5)
    assert "power" not in values


def test_each_parameter_can_have_its_own_test():
    ends = {"lower": [0.2, 0.5, 0.9, 1.1], "upper": [0.8, 0.9, 1.4, 2], "mean": [0.5, 0.7, 1.1, 1.5]}
    frame = pd.concat(pd.DataFrame(ends).assign(parameter=name) for name in ("slope", "ratio", "drop", "sd"))
    tests = {"against": {"slope": 0, "ratio": 1, "drop": 1, "sd": None}, "side": {"drop": "below"}}
    table = countlab.performance(frame, truth=0.8, **tests).query("measure == 'power'")
    assert dict(zip(table.parameter, table.estimate, strict=True)) == {"slope": 1, "ratio": 0.75, "drop": 0.5}


def test_errors_of_skewed_estimates_are_near_their_real_spread():
    rng = np.random.default_rng(5)
    shared, apart = rng.gamma(6, size=(1, 300, 1000)), rng.gamma(2, size=(2, 300, 1000))
    mean = 8 / (shared + apart)
    method, scenario, replicate = np.indices(mean.shape).reshape(3, -1)
    frame = pd.DataFrame(
        {"method": method, "scenario": scenario, "replicate": replicate, "mean": mean.ravel()}
    )
    frame["sd"] = frame["mean"] / 8**0.5

    def ratios(**options):
        table = countlab.performance(frame, truth=1, reference=0, **options).query("method == 1")
        return table.groupby("measure").mcse.mean() / table.groupby("measure").estimate.std()

    found, normal = ratios(against=None), ratios(against=None, normal_theory=True)
    assert found.between(0.75, 1.25).all(), found
    assert (normal[["empirical_se", "precision_gain"]] < 0.6).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimate": "B"}, "estimate= names the column 'B'"),
        ({"se": "se"}, "se= names the column 'se'"),
        ({"truth": "truth"}, "truth= names"),
        ({"replicate": "size"}, "Replicate 10 appears twice"),
        ({"reference": "old"}, "no method 'old'"),
        ({"reference": "method"}, "replicate="),
        ({"side": "less"}, "side cannot be 'less'"),
        ({"against": "one"}, "against must be a number"),
        ({"against": {"ratio": 1}}, "no parameter 'ratio'"),
        ({"interval": 95}, "between 0 and 1"),
        ({"interval": 0.05}, "For a test at 5%, write 0.95"),
        ({"se": "text"}, "'n/a' in row 2"),
    ],
)
def test_mistakes_are_named(outside, options, message):
    with pytest.raises(countlab.InputError, match=message):
        countlab.performance(
            outside.assign(text=["1", "n/a", "1", "1"]), **{"truth": 1, "estimate": "b", **options}
        )


def test_a_test_that_cannot_fail_is_not_measured():
    rng = np.random.default_rng(2)
    ratio, variance = rng.lognormal(0, 0.5, 500), rng.chisquare(19, 500) / 19
    columns = {
        "ratio": (1, ratio, ratio * rng.uniform(0.45, 0.55, 500)),
        "variance": (1, variance, variance * (2 / 19) ** 0.5),
        "slope": (0.3, rng.normal(0.3, 0.1, 500), 0.1),
        "decline": (-5, rng.normal(-5, 0.1, 500), 0.1),
    }
    frame = pd.concat(
        pd.DataFrame({"parameter": name, "truth": truth, "mean": mean, "sd": sd})
        for name, (truth, mean, sd) in columns.items()
    )

    def tested(table, **options):
        rows = countlab.performance(table, **options).query("measure in ('power', 'exaggeration')")
        return set(rows.iloc[:, 0])

    assert (
        tested(frame)
        == tested(frame.rename(columns={"parameter": "term"}), by="term")
        == {"slope", "decline"}
    )
    assert tested(frame, against={"ratio": 1}) == {"slope", "decline", "ratio"}
    assert tested(frame, against=0) == set(columns)


def test_infinite_ends_count_for_coverage_and_power_and_leave_no_width():
    ends = {"lower": [-np.inf, -np.inf, -3, -1], "upper": [-2.5, 0.5, -1, 1]}
    frame = pd.DataFrame({"mean": [-np.inf, -np.inf, -2, 0], "sd": [np.inf, np.inf, 1, 1], **ends})
    found = countlab.performance(frame, truth=-2).set_index("measure")
    expected = {"median_bias": -np.inf, "coverage": 0.5, "power": 0.5, "wrong_sign": 0}
    assert found.estimate.to_dict() == expected | {"infinite": 0.5, "unbounded": 0.5}
    # The estimates may be finite while an interval is not, or be the finite limit of an infinite one.
    finite = countlab.performance(frame.assign(mean=-3, sd=1), truth=-2)
    assert "bias" in set(finite.measure) and "width" not in set(finite.measure)
    assert "bias" not in set(countlab.performance(frame.assign(mean=0), truth=-2).measure)


def test_an_estimate_without_a_sign_counts_and_a_missing_interval_does_not():
    rows = [
        (np.nan, np.inf, -np.inf, np.inf),
        (np.nan, np.nan, -np.inf, np.inf),
        (1, 1, np.nan, np.nan),
        (4, 1, 2, 6),
        (3, 1, 0.5, np.inf),
        (np.nan, np.nan, np.nan, np.nan),
    ]
    frame = pd.DataFrame(rows, columns=["mean", "sd", "lower", "upper"])
    found = countlab.performance(frame, truth=1, against=0).set_index("measure")
    expected = {"median_bias": (2, 3), "infinite": (2 / 5, 5), "coverage": (3 / 4, 4), "power": (2 / 4, 4)}
    assert {name: (found.estimate[name], found.n[name]) for name in expected} == expected


def test_the_wrong_sign_counts_only_significant_fits():
    frame = pd.DataFrame({"mean": [3, 3, -3] + [0] * 7, "sd": 1})
    found = countlab.performance(frame, truth=1).set_index("measure")
    assert found.n[["power", "wrong_sign", "exaggeration"]].tolist() == [10, 3, 3]
