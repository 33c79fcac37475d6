import pandas as pd
from scipy.stats import norm

from countlab.report.findings.sample_size import sample_size_finding
from countlab.report.scenarios import Scenarios


def answer(effect, sizes=(10, 20, 40), power=None):
    """A z test whose standard error is 1 / sqrt(groups)."""
    power = power or [norm.cdf(effect * size**0.5 - 1.96) for size in sizes]
    rows = pd.DataFrame(
        {"scenario": str(size), "design.groups": size, "measure": measure, "estimate": value}
        for size, share in zip(sizes, power, strict=True)
        for measure, value in (("power", share), ("width", 3.92 / size**0.5))
    ).assign(parameter="slope", method="m", mcse=0.001)
    truth = rows.groupby(["scenario", "parameter"]).size() * 0 + effect
    return sample_size_finding(rows, truth, Scenarios.of(rows, ["design.groups"]), 0.95)


def test_the_smallest_sufficient_size_is_named():
    found = answer(0.7)
    assert found.headline == "20 groups are enough for 80% power."
    assert "88% power and intervals 0.88 wide" in found.details[0]


def test_past_the_grid_it_gives_the_textbook_size():
    found = answer(0.28)  # (1.96 + 0.84)^2 / 0.28^2 = 100
    assert found.headline == "Even 40 groups give less than 80% power."
    assert "about 100 would do" in found.details[0]


def test_a_lucky_scenario_is_no_answer():
    assert answer(0.5, power=[0.81, 0.78, 0.9]).headline.startswith("40 groups")


def test_no_effect_has_no_power():
    assert answer(0) is None
