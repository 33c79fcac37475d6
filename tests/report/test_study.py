"""Pages of real runs. They use `zip`, which compiles and fits fastest."""

import html
import re
from pathlib import Path

import pandas as pd
import pytest
import yaml

from countlab.report import calibration_summary
from countlab.report.index import write_index
from countlab.report.study import write_study_report
from tests.studies import TINY, run_here

HOSTILE = "=<b>$^&"
SIMULATED = "model: zip\ndesign: {observations: 30}\nmcmc: {chains: 2, draws: 200}\n"
FILES = {
    "recovery.yaml": SIMULATED
    + f"""
title: <script>alert(1)</script>
replicates: 80
truth: {{theta: 3, phi: 0.6}}
grid: {{truth.theta: [3, 6]}}
interval: [0.95, 0.5]
estimands: {{surplus: {{value: theta, against: 3, side: above}}}}
methods:
  "{HOSTILE}": {{}}
  stubborn: {{priors: {{theta_shape: 100, theta_rate: 100}}}}
  flaky: {{function: "flaky.py:fit"}}
""",
    "flaky.py": """
def fit(data, rng):
    if data["y"].sum() % 4 == 0:
        raise ValueError(f"no luck with {data['y'].sum()} fish")
    noise = rng.normal(0, 0.5, (2, 2, 200))
    return {"theta": data["y"][data["y"] > 0].mean() + noise[0], "odd": noise[1]}
""",
    "ranks.yaml": SIMULATED
    + """
replicates: 60
truth: prior
priors: {theta_shape: 3, theta_rate: 1}
methods:
  right: {}
  stubborn: {priors: {theta_shape: 300, theta_rate: 100}}
""",
    "typed.yaml": """
model: zip
data: {values: {y: [0, 0, 3, 4, 90]}}
formula: y ~ 1
grid: {priors.theta_rate: [0.5, 0.01]}
published: [{source: A misprint, values: {theta: {mean: 3.2}, thetta: {mean: 32}}}]
""",
}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pages")
    fish = (Path(__file__).parents[2] / "config" / "studies" / "fish.yaml").read_text(encoding="utf-8")
    (folder / "flaky.py").write_text(FILES["flaky.py"])
    for file, text in (FILES | {"fish.yaml": fish}).items():
        if (name := file.removesuffix(".yaml")) != file:
            results, _ = run_here(folder, name=name, **dict.fromkeys(TINY) | yaml.safe_load(text))
            write_study_report(results.folder, folder / "reports" / name)
    write_index(folder / "reports")
    return folder


def source(run, name):
    return (run / "reports" / name / "index.html").read_text(encoding="utf-8")


def findings(run, name):
    section = re.search(r"<h2>Findings</h2>(.*?)</section>", source(run, name), re.DOTALL)[1]
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", section)).split())


@pytest.mark.parametrize("name", ["recovery", "ranks", "typed", "fish", "."])
def test_every_address_is_a_local_file(run, name):
    addresses = re.findall(r'(?:href|src)="(?!#|data:)([^"]+)"', source(run, name))
    assert addresses
    assert [address for address in addresses if not (run / "reports" / name / address).is_file()] == []


def test_the_findings_tell_the_methods_apart(run):
    text = findings(run, "recovery")
    assert re.search(r"PDF With “stubborn”, 95% intervals cover too seldom", text)
    assert f"With “{HOSTILE}”, the false-positive rate for surplus is" in text
    assert re.search(
        "“stubborn”, 95% intervals cover too seldom for theta.*?The prior is the likely cause", text
    )
    assert "“flaky” gives no estimate of phi, and estimates odd, with no counterpart" in text


@pytest.mark.parametrize("name", ["recovery", "ranks", "typed", "fish"])
def test_a_picture_comes_first_and_then_at_most_five_findings(run, name):
    body = source(run, name).partition("<h2>Findings</h2>")[2]
    assert body.strip().startswith("<figure>")
    assert 1 <= body.count('class="finding ') <= 5
    first = re.search('src="([^"]+)', body)[1]
    assert f'<img src="{name}/{first}"' in source(run, ".")


def test_power_at_a_null_truth_is_called_a_false_positive_rate(run):
    stored = pd.read_csv(run / "results/recovery/performance.csv").query("measure == 'power'")
    assert set(stored["truth.theta"]) == {3, 6}
    shown = pd.read_csv(run / "reports/recovery/tables/power.csv")
    assert set(shown.dropna(subset="false_positives_percent")["truth.theta"]) == {3}
    assert set(shown.dropna(subset="power_percent")["truth.theta"]) == {6}


def test_a_method_without_intervals_is_judged_by_its_bias(tmp_path):
    (tmp_path / "bare.py").write_text(
        "def fit(data, rng):\n return {'theta': {'estimate': 9 + rng.random()}}"
    )
    results, _ = run_here(tmp_path, methods={"bare": {"function": "bare.py:fit"}})
    write_study_report(results.folder, tmp_path / "reports" / "study")
    assert "Estimates of theta are biased" in findings(tmp_path, "study")


def test_a_report_is_drawn_from_format_1(tmp_path):
    write_study_report(Path(__file__).parents[1] / "data/format1/study", tmp_path)
    page = (tmp_path / "index.html").read_text(encoding="utf-8")
    assert "too few replicates" in page and "finding good" not in page
    assert (tmp_path / "figures/overview.png").exists()


def test_failures_are_counted_and_grouped(run):
    failed = (pd.read_csv(run / "results/recovery/fits.csv")["status"] == "failed").sum()
    assert f"Of 480 fits, {failed} failed" in findings(run, "recovery")
    (row,) = pd.read_csv(run / "reports/recovery/tables/messages.csv").query("Kind == 'failed'").itertuples()
    assert (row.Method, row.Fits) == ("flaky", failed)
    assert "no luck with" in row.Message
    assert "The commonest reason for a failure: ValueError: no luck with" in findings(run, "recovery")
    assert "--method flaky --replicate" in source(run, "recovery")
    assert (run / "reports/recovery/tables/performance_common.csv").exists()


def test_users_text_stays_text(run):
    assert "<script" not in source(run, "recovery") + source(run, ".")
    assert "<b>" not in source(run, "recovery")
    assert f"'{HOSTILE}" in set(pd.read_csv(run / "reports/recovery/tables/performance.csv")["method"])


def test_exports_round_the_stored_measures(run):
    keys = ["parameter", "truth.theta", "method"]
    exact = pd.read_csv(run / "results/recovery/performance.csv").query("measure == 'bias'")
    both = pd.read_csv(run / "reports/recovery/tables/performance.csv").merge(exact, on=keys)
    assert len(both) == 16
    assert ((both["bias"] - both["estimate"]).abs() <= both["mcse"] / 2).all()


def test_calibration_names_the_shape_and_the_summary_fails(run, capsys):
    text = findings(run, "ranks")
    assert re.search(r"“right” passes calibration\..*would show a bias of [\d.]+ posterior sd", text)
    assert re.search(r"“stubborn” fails calibration\..*Too narrow: theta", text)
    assert calibration_summary.main([str(run / "results/ranks")]) == 1
    printed = capsys.readouterr().out
    assert "stubborn should pass" in printed
    assert "right should" not in printed


def test_the_fish_totals_give_the_published_posterior_and_no_histogram(run):
    text = findings(run, "fish")
    assert "Graham (2021): all 12 figures agree" in text
    assert "The exact posterior: all 6 figures agree" in text
    assert "three totals" in text
    assert not (run / "reports/fish/figures/histogram.png").exists()


def test_real_counts_get_a_histogram_and_wrong_figures_are_named(run):
    assert (run / "reports/typed/figures/histogram.pdf").exists()
    text = findings(run, "typed")
    assert "The mean of theta is 3.2 there" in text
    assert "Did you mean 'theta'?" in text
    assert "A misprint, beside “zip” at prior theta_rate = 0.5." in source(run, "typed")
