"""This finding says how far estimates of a varying truth are shrunk, and who is poorly covered."""

from collections.abc import Collection

import numpy as np
import pandas as pd
from scipy.special import bdtr, stdtr

from countlab.measures.monte_carlo import Z, effective_trials
from countlab.report import words
from countlab.report.findings.verdicts import FALSE_ALARM, LEAST_REPLICATES, SHORTFALL, is_large
from countlab.report.numbers import few, from_to, listed, percent, stated, with_error, with_interval
from countlab.report.page import Finding
from countlab.report.scenarios import Scenarios

_NOTABLE_SLOPE = 0.9
_MOST_NAMES = 3


def shrinkage_findings(
    performance: pd.DataFrame, scenarios: Scenarios, nominal: float, pooled: Collection[str], who: str
) -> list[Finding]:
    """Return the finding on one method's measures, if any truth varies. `who` starts its headline."""
    cells = _judged(performance, nominal)
    shrunk, low = _worst_first(cells, "shrunk", "slope"), _worst_first(cells, "low", "extreme")
    if shrunk.empty and low.empty:
        return [finding.of(who) for finding in _unshrunk(cells)]
    sentences = []
    if len(shrunk):
        slope = f"{'as little as ' * (len(shrunk) > 1)}{max(shrunk['slope'].iloc[0], 0):.2f}"
        sentences.append(
            f"estimates of {_names(shrunk)} are shrunk to {slope} of their truths' distance from the mean"
        )
    if len(low):
        sentences.append(
            f"in the most extreme tenth, {stated(nominal)} intervals for {_names(low)} cover "
            f"{'as little as' if len(low) > 1 else 'only'} {percent(low['extreme'].iloc[0])}"
        )
    flagged = pd.concat([shrunk, low]).drop_duplicates()
    details = [
        _detail(part, scenarios, label in pooled) for label, part in flagged.groupby("parameter", sort=False)
    ]
    text = (
        "Pooling and priors draw estimates towards the mean, the more so where each has little data. "
        "Intervals that are right on average then miss the most unusual truths more often."
        if len(shrunk)
        else "The extreme tenth are the truths that lie farthest from their mean."
    )
    size = SHORTFALL if len(low) else SHORTFALL / 4
    return [Finding("note", "; ".join(sentences) + ".", text, few(details), size=size).of(who)]


def _judged(performance: pd.DataFrame, nominal: float) -> pd.DataFrame:
    """Return a row for each parameter and scenario whose truth varies, and mark the clear departures."""
    indexed = performance.set_index(["parameter", "scenario"])
    varying = indexed["measure"].isin(["recovery_slope", "extreme_coverage"])
    cells = pd.DataFrame(index=indexed.index[varying].unique())
    for name, measure in {
        "slope": "recovery_slope",
        "correlation": "recovery_correlation",
        "extreme": "extreme_coverage",
        "coverage": "coverage",
    }.items():
        rows = indexed.loc[indexed["measure"] == measure, ["estimate", "mcse", "n"]]
        cells[[name, f"{name}_mcse", f"{name}_n"]] = rows.reindex(cells.index).astype(float)
    level = FALSE_ALARM / 2 / max(len(cells), 1)
    is_below = stdtr(cells["slope_n"] - 1, (cells["slope"] - 1) / cells["slope_mcse"]) < level
    cells["shrunk"] = is_below & (cells["slope"] < _NOTABLE_SLOPE)
    trials = np.rint(
        np.nan_to_num(effective_trials(*cells[["extreme", "extreme_mcse", "extreme_n"]].T.to_numpy()))
    )
    hits = np.rint(cells["extreme"].fillna(0) * trials)
    is_short = (bdtr(hits, trials.astype(int), nominal) < level) & (trials >= LEAST_REPLICATES)
    # Where all the intervals fall short alike, the finding on coverage says so.
    cells["low"] = is_short & is_large(np.fmin(nominal, cells["coverage"]) - cells["extreme"])
    return cells.reset_index()


def _unshrunk(cells: pd.DataFrame) -> list[Finding]:
    """Say which estimates surely follow their truths. Of the rest, the study cannot tell."""
    is_sure = (cells["slope_n"] >= LEAST_REPLICATES) & (
        (cells["slope"] - 1).abs() + 2 * cells["slope_mcse"] < 1 - _NOTABLE_SLOPE
    )
    sure = cells[is_sure.groupby(cells["parameter"]).transform("all").astype(bool)]
    if sure.empty:
        return []
    text = f"The slope of the estimates on their truths is {from_to(sure['slope'], '{:.2f}'.format)}."
    return [Finding("note", f"estimates of {_names(sure)} are hardly shrunk.", text)]


def _worst_first(cells: pd.DataFrame, flag: str, name: str) -> pd.DataFrame:
    """Sort the flagged cells by a measure's upper limit, since the lowest estimate may be bad luck."""
    flagged = cells[cells[flag]]
    return flagged.iloc[np.argsort(flagged[name] + Z * flagged[f"{name}_mcse"], kind="stable")]


def _names(cells: pd.DataFrame) -> str:
    return listed(map(words.of_parameter, cells["parameter"].unique()), _MOST_NAMES)


def _detail(cells: pd.DataFrame, scenarios: Scenarios, is_pooled: bool) -> str:
    """Describe one parameter, in the scenarios where it is most shrunk and where it is least covered."""
    sentences = []
    if cells["shrunk"].any():
        worst = _worst_first(cells, "shrunk", "slope").iloc[0]
        text = f"the slope on the truth is {with_error(worst['slope'], worst['slope_mcse'])}"
        if not np.isnan(worst["correlation"]):
            text += f" and the correlation {worst['correlation']:.2f}"
        sentences.append(text + scenarios.at(worst["scenario"]))
    if cells["low"].any():
        worst = _worst_first(cells, "low", "extreme").iloc[0]
        sentences.append(
            f"the tenth of the {'units' if is_pooled else 'replicates'} with the most extreme truths is "
            f"covered in {with_interval(*worst[['extreme', 'extreme_mcse', 'extreme_n']])}, against "
            f"{percent(worst['coverage'])} for all{scenarios.at(worst['scenario'])}"
        )
    return f"{words.of_parameter(worst['parameter'])}: {'; '.join(sentences)}."
