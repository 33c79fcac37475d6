import re
import shutil
import string
import subprocess

import pandas as pd
import pytest
from markdown_it import MarkdownIt

from countlab.report.exports import as_latex, as_markdown
from countlab.report.folder import Folder
from countlab.report.page import TextTable

HOSTILE = r"[a]_b* | <i>$x$</i> & 5% \input{f}"
LABELS = ["sigma[1|site]", "rho[1~x|site]", "u[1|site]", "b[habitat[T.wood]]", "b[poly(x, 2)[1]]"]
TABLE = TextTable("Two\nlines", ["Parameter", "Bias"], [[HOSTILE, "-0.02 (0.01)"]])


def test_markdown_renders_labels_as_they_were_typed():
    html = MarkdownIt().enable("table").render(as_markdown(TABLE))
    assert html.count("<td") == 2
    assert r"[a]_b* | &lt;i&gt;$x$&lt;/i&gt; &amp; 5% \input{f}" in html


def test_the_labels_of_formula_models_stay_whole_in_every_file(tmp_path):
    Folder(tmp_path).table("t", TextTable("", ["Parameter", "1|site"], [[label, "1"] for label in LABELS]))
    assert pd.read_csv(tmp_path / "tables/t.csv").to_dict("list") == {"Parameter": LABELS, "1|site": [1] * 5}
    html = MarkdownIt().enable("table").render((tmp_path / "tables/t.md").read_text())
    assert re.findall("<t[dh] .*?>(.*?)</t", html)[::2] == ["Parameter", *LABELS]
    assert [
        line.partition(" & ")[0] for line in (tmp_path / "tables/t.tex").read_text().splitlines()[5:10]
    ] == [
        r"sigma{[}1\textbar{}site{]}",
        r"rho{[}1\textasciitilde{}x\textbar{}site{]}",
        r"u{[}1\textbar{}site{]}",
        "b{[}habitat{[}T.wood{]}{]}",
        "b{[}poly(x, 2){[}1{]}{]}",
    ]


def test_latex_runs_no_command_of_a_label():
    lines = as_latex(TABLE).splitlines()
    assert lines[:2] == ["% Two lines", r"\begin{tabular}{lr}"]
    assert lines[5] == (
        r"{[}a{]}\_b{*} \textbar{} \textless{}i\textgreater{}\$x\$\textless{}/i\textgreater{} "
        r"\& 5\% \textbackslash{}input\{f\} & $-$0.02 (0.01) \\"
    )


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("--scenario", "-{}-scenario"),
        ("-0.3 to -0.1, plot-2, 1e-05", "$-$0.3 to $-$0.1, plot-2, 1e-05"),
        ("λ ≥ 2, Αθήνα", r"$\lambda$ $\geq$ 2, Αθήνα"),
        ("e\N{COMBINING ACUTE ACCENT}\x7f!", "é !"),
    ],
)
def test_latex_prints_what_was_typed(cell, expected):
    assert as_latex(TextTable("", ["a"], [[cell]])).splitlines()[5] == rf"{expected} \\"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdfLaTeX and booktabs")
def test_latex_compiles(tmp_path):
    labels = [HOSTILE, r"a_b & 50% #1 \x {y} ~^$", "*", "", string.punctuation, "λ Ω ≤ ± é “a” …\0^^M"]
    table = TextTable("a\n\\b", labels[:2], [[label, label] for label in labels])
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "paper.tex").write_text(rf"{preamble}{as_latex(table)}\end{{document}}", encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-draftmode", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout
