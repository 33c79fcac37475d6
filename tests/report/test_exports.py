import shutil
import string
import subprocess

import pytest
from markdown_it import MarkdownIt

from countlab.report.exports import as_latex, as_markdown
from countlab.report.page import Table

HOSTILE = r"[a]_b* | <i>$x$</i> & 5% \input{f}"
TABLE = Table("Two\nlines", ["Parameter", "Bias"], [[HOSTILE, "-0.02 (0.01)"]])


def test_markdown_renders_labels_as_they_were_typed():
    html = MarkdownIt().enable("table").render(as_markdown(TABLE))
    assert html.count("<td") == 2
    assert r"[a]_b* | &lt;i&gt;$x$&lt;/i&gt; &amp; 5% \input{f}" in html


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
    assert as_latex(Table("", ["a"], [[cell]])).splitlines()[5] == rf"{expected} \\"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdfLaTeX and booktabs")
def test_latex_compiles(tmp_path):
    labels = [HOSTILE, r"a_b & 50% #1 \x {y} ~^$", "*", "", string.punctuation, "λ Ω ≤ ± é “a” …\0^^M"]
    table = Table("a\n\\b", labels[:2], [[label, label] for label in labels])
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "paper.tex").write_text(rf"{preamble}{as_latex(table)}\end{{document}}", encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-draftmode", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout
