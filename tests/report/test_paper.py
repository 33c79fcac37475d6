"""`figure`, `table` and `to_arviz` of a study, and its `labels`."""

import html
import re
import shutil
import subprocess
from pathlib import Path

import arviz
import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest

import countlab
from countlab import CountlabWarning, InputError
from countlab.report import style, words
from countlab.report.study import write_study_report
from countlab.study.definition.resolve import read_study
from tests.report.layout import drawn_texts, faults
from tests.studies import GROUPED, run_here, write_study

LABELS = {
    "mu_beta[x1]": r"$\beta_1$",
    "beta": "slopes",
    "rate": "=<i>RR & 5%",
    "methods.tuned": "Our sampler",
    "design.groups": "ponds",
}
KEYS = GROUPED | {
    "grid": {"design.groups": [6, 3]},
    "methods": {"textbook": {"sampler": "textbook"}, "tuned": {"save_warmup": True}},
    "estimands": {"rate": "exp(mu_beta[x1])"},
    "statistics": {"error": "se(mu_beta[x1])"},
}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    run_here(folder, **KEYS)
    results, fitted_again = run_here(folder, **KEYS, labels=LABELS)
    assert fitted_again == []
    return results


def stored(table, parameter, method, **match):
    rows = table[(table["parameter"] == parameter) & (table["method"] == method)]
    return rows.loc[(rows[list(match)] == pd.Series(match)).all(axis=1)].sort_values("design.groups")


def test_a_figure_shows_the_stored_measure_with_its_error_in_the_order_given(study):
    before = dict(mpl.rcParams)
    figure = study.figure("bias", ["rate", "mu_beta[x1]"], ["tuned", "textbook"], "design.groups", (3.5, 2.5))
    assert dict(mpl.rcParams) == before
    assert [axes.get_title() for axes in figure.axes] == ["=<i>RR & 5%", r"$\beta_1$"]
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["Our sampler", "textbook"]
    assert "ponds" in [text.get_text() for text in drawn_texts(figure)] and not faults(figure)
    (bars,) = (each for each in figure.axes[1].containers if each.lines[0].get_color() == style.colour(1))
    rows = stored(study.performance, "mu_beta[x1]", "tuned", measure="bias")
    np.testing.assert_allclose(bars.lines[0].get_xydata(), rows[["design.groups", "estimate"]])
    np.testing.assert_allclose(np.ptp(bars.lines[2][0].get_segments(), axis=1)[:, 1], 3.92 * rows["mcse"])


def test_a_method_alone_keeps_its_colour_and_any_table_can_be_drawn(study):
    for measure, name, expected in [
        ("rhat_chunked_max", "beta[x1]", stored(study.convergence, "beta[x1]", "tuned")["rhat_chunked_max"]),
        ("median", "error", stored(study.performance, "error", "tuned", measure="median")["estimate"]),
    ]:
        ((line, *_),) = study.figure(measure, name, "tuned").axes[0].containers
        assert line.get_color() == style.colour(1)
        np.testing.assert_allclose(line.get_ydata().astype(float), expected)


def test_recovery_draws_each_group_against_its_own_truth(study):
    (axes,) = study.figure("recovery", "beta[x1]", "tuned", where={"design.groups": 6}).axes
    rows = study.summaries("groups=6", "tuned")
    rows = rows[rows["parameter"].str.fullmatch(r"beta\[\d+, x1]")]
    points, line = (each.get_xydata() for each in axes.lines[:2])
    assert axes.get_title() == "slopes[x1]"
    np.testing.assert_allclose(points, rows[["truth", "mean"]])
    slope = stored(study.performance, "beta[x1]", "tuned", measure="recovery_slope")["estimate"].iloc[1]
    assert np.divide(*(line[1] - line[0])[::-1]) == pytest.approx(slope)


def test_a_table_has_the_rounded_measures_in_the_order_given(study):
    text = study.table(
        ["rate", "mu_beta[x1]"], ["rhat_rank_max", "bias"], "html", methods=["tuned", "textbook"]
    )
    head, *rows = (list(map(html.unescape, re.findall('">(.*?)</t', row))) for row in text.split("<tr>")[1:])
    assert "<i>" not in text
    assert head == ["Parameter", "ponds", "Method", "Largest rank R-hat", "Bias", "n"]
    assert [row[:3] for row in rows[:2]] == [
        [LABELS["rate"], "3", name] for name in ("Our sampler", "textbook")
    ]
    exact = stored(study.performance, "rate", "tuned", measure="bias").iloc[0]
    assert abs(float(rows[0][4].split()[0]) - exact["estimate"]) < exact["mcse"] / 2
    assert rows[0][3] == f"{stored(study.convergence, 'rate', 'tuned')['rhat_rank_max'].iloc[0]:.3f}"


@pytest.mark.parametrize(
    ("label", "latex"),
    [
        (r"$\hat{\beta}_1$ at 5%", r"$\hat{\beta}_1$ at 5\%"),
        (r"$β_\text{a&b}$", r"${\beta}_{\textrm{a\&b}}$"),
        (r"$\text{a\}b}$", r"$\textrm{a\textbackslash{}\}b}$"),
        (r"$\input{f}$", r"\$\textbackslash{}input\{f\}\$"),
        (r"$\text{\input f}$", r"$\textrm{\textbackslash{}input f}$"),
        (r"$\text{^^5cend}$", r"$\textrm{\textasciicircum{}\textasciicircum{}5cend}$"),
        (r"$\text{a{\end}$", r"\$\textbackslash{}text\{a\{\textbackslash{}end\}\$"),
        ("$x^2'$", "$x^2{}'$"),
        (r"$x'^2_\max$", r"$x'^2_{\max}$"),
        ("$5 or $10", r"\$5 or \$10"),
        ("$a^$", r"\$a\textasciicircum{}\$"),
    ],
)
def test_a_label_gives_latex_mathematics_and_no_command(study, label, latex):
    assert f"\n{latex} & 3 & " in study.table("rate", "bias", "latex", labels={"rate": label})


@pytest.mark.parametrize(
    ("label", "text"),
    [
        (r"$\hat\sigma^2$ and $\mu_{\beta_1}$", "σ̂² and μ_β₁"),  # noqa: RUF001
        (r"$\log \frac{a + b}{\tau_\text{site}} \leq 1$", "log ((a + b)/τ_site) ≤ 1"),
        (r"$\binom{n}{k}$", r"$\binom{n}{k}$"),
        (r"$\text{<b>}$", "&lt;b&gt;"),
    ],
)
def test_a_page_spells_out_the_mathematics_of_labels_alone(study, label, text):
    assert f">{text}</td>" in study.table("rate", "bias", "html", labels={"rate": label})
    with words.using({"b[x]": label}):
        assert words.in_block("b[x] is no $z^2$") == f"{html.unescape(text)} is no $z^2$"


def test_a_small_figure_names_the_parameters_that_it_leaves_out(study):
    with pytest.warns(CountlabWarning, match="of 8 parameters, and leaves out .*Sigma") as caught:
        figure = study.figure("bias", methods="tuned", size=(2, 2))
    assert f"room for {len(figure.axes)} of" in str(caught[0].message) and caught[0].filename == __file__


def test_each_scenario_has_its_own_line_of_recovery(study):
    (axes,) = study.figure("recovery", "beta[x1]", "tuned").axes
    slopes = [np.divide(*np.diff(line.get_xydata(), axis=0)[0, ::-1]) for line in axes.lines[1:-1]]
    rows = stored(study.performance, "beta[x1]", "tuned", measure="recovery_slope")
    assert slopes == pytest.approx(list(rows["estimate"][rows["design.groups"] * rows["n"] >= 20]))


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdfLaTeX and booktabs")
def test_the_latex_table_compiles(study, tmp_path):
    labels = {"Sigma": r"$\frac{λ^2}{\sqrt{n}} \leq \operatorname{sd}(\text{é #1})$ \bye"}
    labels["rate"] = r"$x'_1^2 + y^2' + z_\sin^\sqrt[3]{2} + w^\left(a\right)$"
    table = study.table(format="latex", labels=labels)
    assert r"$\frac{{\lambda}^2}" in table and r"z_{\sin}" in table
    source = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{table}\end{{document}}"
    (tmp_path / "paper.tex").write_text(source, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-draftmode", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"measure": "covrage"}, "no measure 'covrage'. Did you mean 'coverage'"),
        ({"measure": "rhat"}, "'rhat_chunked_median' or 'rhat_chunked_max' or 'rhat_rank_max'"),
        ({"parameters": ["mu_beta[x]"]}, r"no parameter 'mu_beta\[x]'. Did you mean 'mu_beta\[x1]'"),
        ({"methods": ["tunde"]}, "no method 'tunde'. Did you mean 'tuned'"),
        ({"x": "groups"}, "no varied key 'groups'. Did you mean 'design.groups'"),
        ({"where": {"design.groups": 4}}, "Choose from: 3, 6"),
        ({"labels": {"tuned": "A"}}, "Did you mean 'methods.tuned'"),
        ({"size": (89, 60)}, "up to 50 inches"),
        ({"measure": "recovery_slope", "parameters": "rate"}, "no 'recovery_slope' of rate"),
    ],
)
def test_a_mistake_is_named(study, arguments, message):
    with pytest.raises(InputError, match=message):
        study.figure(**{"measure": "bias"} | arguments)


@pytest.mark.parametrize(
    ("key", "meant"),
    [
        ("mu_beta[x2]", r"mu_beta\[x1]"),
        ("Sigmas", "Sigma"),
        ("tuned", "methods.tuned"),
        ("methods.tune", "tuned"),
    ],
)
def test_a_label_of_nothing_is_refused(tmp_path, key, meant):
    with pytest.raises(InputError, match=f"Did you mean '.*{meant}'"):
        read_study(write_study(tmp_path, **KEYS, labels={"Sigma[x1, x1]": "a", "beta[x1]": "b", key: "c"}))


def test_arviz_takes_a_fit(study):
    trace = study.to_arviz("groups=3", 2, "tuned")
    ours = study.summaries("groups=3", "tuned", 2).set_index("parameter")["mean"]
    theirs = arviz.summary(trace, round_to="none", kind="stats")["mean"].astype(float)
    np.testing.assert_allclose(theirs, ours[theirs.index])
    np.testing.assert_array_equal(trace["observed_data"]["y"], study.data("groups=3", 2)[0].y)
    assert trace["warmup_posterior"].sizes["draw"] == 20


@pytest.mark.parametrize("version", [1, 2, 3])
def test_the_studies_of_earlier_releases_are_drawn(version):
    old = countlab.load_study(Path(__file__).parents[1] / f"data/format{version}/study")
    name, scenario = old.performance.query("measure == 'bias'")[["parameter", "scenario"]].iloc[-1]
    assert old.figure("bias", name).axes[0].containers and old.figure("recovery", name).axes
    assert f'<td style="text-align: left">{name}</td>' in old.table(format="html")
    with pytest.raises(InputError, match="format 4 or later"):
        old.figure("ess_per_second")
    if version < 3:
        assert len(arviz.summary(old.to_arviz(scenario, 0), kind="stats"))
    else:
        with pytest.raises(InputError, match="gave no draws"):
            old.to_arviz(scenario, 0)


@pytest.mark.slow
def test_labels_reach_the_whole_report(study, tmp_path, monkeypatch):
    seen, save = [], style.save

    def record(figure, stem):
        seen.extend(text.get_text() for text in drawn_texts(figure))
        save(figure, stem)

    monkeypatch.setattr(style, "save", record)
    write_study_report(study.folder, tmp_path)
    page = (tmp_path / "index.html").read_text(encoding="utf-8")
    files = " ".join(path.read_text(encoding="utf-8") for path in tmp_path.glob("tables/*.csv"))
    everything = re.sub(r"--method tuned|the tuned sampler", "", " ".join([*seen, page, files]))
    assert not re.findall(
        r".{30}(?:\btuned|mu_beta\[x1]|(?<!_)beta\[|(?<!positive )(?<!-)\brate\b).{9}", everything
    )
    assert "<i>" not in page and "'=<i>RR" in files
    assert {"estimates_lower_level", "ess_per_second"} < {path.stem for path in tmp_path.glob("figures/*")}
