import numpy as np
import pandas as pd
import pytest

from countlab.measures.comparisons import COMPARISONS, compare


def study(rng, count=200):
    shared = rng.standard_normal(count)
    mean = np.concatenate([shared, 0.2 + 0.7 * shared + 0.3 * rng.standard_normal(count)])
    columns = {
        "method": np.repeat(["old", "new"], count),
        "replicate": np.tile(np.arange(count), 2),
        "mean": mean,
        "lower": mean - 1,
        "upper": mean + 1,
        "cpu_seconds": np.repeat([1, 3], count) * rng.gamma(5, size=2 * count),
    }
    return pd.DataFrame({"scenario": "a", "parameter": "b", "truth": 0.0, "status": "ok", **columns})


def test_estimates_and_errors_match_repeated_studies():
    from scipy.stats import norm

    rng = np.random.default_rng(0)
    table = compare(pd.concat([study(rng).assign(scenario=k) for k in range(400)]))
    assert set(zip(table.method, table.reference, strict=True)) == {("new", "old")}
    coverage = np.diff(norm.cdf([-1, 1], 0.2, np.sqrt(0.58))) - np.diff(norm.cdf([-1, 1]))
    exact = [0.2, np.sqrt(0.62) - 1, coverage[0], 100 * (1 / 0.58 - 1), 10, 3]
    for name, value in zip(
        [each for each in COMPARISONS if each[:5] not in ("width", "power")], exact, strict=True
    ):
        rows = table[table.measure == name]
        assert rows.estimate.mean() == pytest.approx(value, abs=4 * rows.estimate.std() / 20), name
        assert rows.mcse.mean() == pytest.approx(rows.estimate.std(), rel=4 / np.sqrt(800)), name


def test_only_replicates_that_both_completed_are_paired():
    frame = study(np.random.default_rng(1), 10)
    frame.loc[[0, 13], ["mean", "status"]] = np.nan, "failed"
    common = frame[~frame.replicate.isin([0, 3])]
    found = compare(frame.sample(frac=1, random_state=0), reference="new").set_index("measure")
    means = common.groupby("method")["mean"].mean()
    assert found.estimate.bias_difference == pytest.approx(means.old - means.new)
    assert set(found.n) == {8}


def test_a_method_without_intervals_has_no_coverage_to_compare():
    frame = study(np.random.default_rng(2)).drop(columns="cpu_seconds")
    frame.loc[frame.method == "new", "lower"] = np.nan
    assert list(compare(frame).measure) == ["bias_difference", "rmse_difference", "precision_gain"]


def test_the_ratio_of_widths_is_that_of_the_paired_means():
    frame = study(np.random.default_rng(3), 4)
    frame["upper"] = frame["lower"] + [1, 2, 3, 2, 1, 1, 1, 3]
    assert compare(frame).set_index("measure").estimate.width_ratio == pytest.approx(6 / 8)


def test_infinite_estimates_leave_only_coverage_to_compare():
    frame = study(np.random.default_rng(4), 10).drop(columns="cpu_seconds").assign(lower=-1.0, upper=1.0)
    frame.loc[12, ["mean", "lower", "upper"]] = -np.inf, -np.inf, -2
    assert compare(frame)[["measure", "estimate", "n"]].to_numpy().tolist() == [
        ["coverage_difference", -0.1, 10]
    ]
