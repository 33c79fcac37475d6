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
