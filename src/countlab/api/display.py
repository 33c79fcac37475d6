"""A fit as text, and as HTML for a notebook."""

import html
from collections.abc import Sequence

import pandas as pd

from countlab.fits.fitted import Fitted
from countlab.fits.formula_parts import sections, zero_probability
from countlab.fits.means import Means
from countlab.fits.posterior import Posterior
from countlab.fits.summary import rate_ratios
from countlab.models.structure import means_of

_FORMATS = {"rhat_rank": "{:.3f}", "ess_bulk": "{:.0f}", "ess_tail": "{:.0f}", "p_value": "{:.2g}"}


def _main_table(fitted: Fitted, summary: pd.DataFrame, parts: dict[str, list[str]]) -> pd.DataFrame:
    names = [name for part in parts.values() for name in part]
    sampled = isinstance(fitted, Posterior)
    table = summary.loc[
        names,
        ["mean", "sd", "lower", "upper", "rhat_rank", "ess_bulk", "ess_tail"] if sampled else summary.columns,
    ]
    if sampled and table["mean"].isna().any():
        table.insert(2, "median", summary["median"])
    if len(ratios := rate_ratios(fitted, summary).iloc[:, 0]):
        table.insert(list(table.columns).index("upper") + 1, str(ratios.name), ratios)
    text = {
        name: cells.map(_FORMATS.get(str(name), "{:#.4g}").format, "ignore") for name, cells in table.items()
    }
    return pd.DataFrame(text).astype(object).fillna("").rename_axis(None)


def as_text(fitted: Fitted, summary: pd.DataFrame, verdicts: Sequence[str]) -> str:
    parts = sections(fitted)
    with pd.option_context("display.max_colwidth", None):
        header, *rows = _main_table(fitted, summary, parts).to_string().split("\n")
    lines = [header if "" in parts else f"  {header}"]
    for title, names in parts.items():
        lines += [title, *(f"  {row}" for row in rows[: len(names)])] if title else rows
        del rows[: len(names)]
    notes = filter(None, [zero_probability(fitted), *verdicts])
    return "\n\n".join([fitted.description, "\n".join(lines), "\n".join(notes)])


def as_html(fitted: Fitted, summary: pd.DataFrame, verdicts: Sequence[str]) -> str:
    parts = sections(fitted)
    table = _main_table(fitted, summary, parts)
    if "" not in parts:
        table = pd.concat({title: table.loc[names] for title, names in parts.items()})
    texts = filter(None, [fitted.description, zero_probability(fitted), *verdicts])
    above, *below = (f"<p>{html.escape(text)}</p>" for text in texts)
    return f'<div class="tex2jax_ignore mathjax_ignore">{above}{table.to_html()}{"".join(below)}</div>'


def means_text(means: Means) -> str:
    """Show the means, and each one's contrast with the first."""
    tables = {
        f"Expected {means_of(means.fitted.model)} by {means.column}, averaged over the rows": means.table()
    }
    if len(means.values) > 1:
        tables["Each against the first"] = means.contrasts(references=1)
    texts = []
    for title, table in tables.items():
        estimates = table.columns[1 + means.strata.shape[1] :].drop("reference", errors="ignore")
        formats = dict.fromkeys(estimates, "{:#.4g}".format)
        texts.append(f"{title}\n{table.to_string(index=False, na_rep='', formatters=formats)}")
    return "\n\n".join(texts)


def table_text(table: pd.DataFrame) -> str:
    if table.empty:
        return "There is none."
    return table.dropna(axis=1, how="all").to_string(
        float_format="{:.4g}".format, index_names=False, na_rep=""
    )


class Page(str):
    """HTML that a notebook shows in a frame, which keeps the page's style to itself."""

    def __repr__(self) -> str:
        return f"<countlab fit page: {len(self):,} characters of HTML>"

    def _repr_html_(self) -> str:
        style = "width: 100%; height: 50rem; border: 0"
        return f'<iframe sandbox srcdoc="{html.escape(self)}" style="{style}"></iframe>'
