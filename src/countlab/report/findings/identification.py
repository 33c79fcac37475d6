"""These findings name a parameter that stays at its prior, and two that trade off against each other.

A high correlation alone shows neither: an intercept and the slope of a covariate far from 0 have one, and are
both well known. So each finding needs a sign that the data leave something open.
"""

import numpy as np
import pandas as pd
from scipy.special import chdtri

from countlab.fits.labels import without_mirrors
from countlab.report import words
from countlab.report.findings.verdicts import FALSE_ALARM, SHORTFALL
from countlab.report.numbers import LONGEST_REASON, few, listed, percent, quoted, significant
from countlab.report.page import Finding
from countlab.report.scenarios import Scenarios

_LOW_CONTRACTION, _HIGH_CONTRACTION = 0.2, 0.9
_LOW_PAIR_CONTRACTION, _LOW_ON_A_RIDGE = 0.25, 0.4
_WIDENED, _PAIR_WIDENED = -0.5, -1  # A posterior that is so much wider than its prior has left it too.
_SMALL_SHIFT = 0.5
_STILL, _NEARLY_STILL, _MOVING = 0.2, 0.35, 0.5  # These are spread ratios.
_SOME_CORRELATION, _CLEAR_CORRELATION, RIDGE = 0.25, 0.5, 0.9
_MOST_NAMES = 3
_TRADE_OFF_SIZE = 0.5  # It explains any bias or low coverage of the pair, and so ranks above most of them.


def judge_identification(table: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of `identification.csv` that stay `at_prior`, or `trade_off` with their partner."""
    keys = ["scenario", "method"]
    rows = table.assign(partner=table["partner"].astype(object))
    # The spread of a few estimates can be small by chance, so its upper limit counts.
    df = rows["n"].astype(float) - 1
    rows["spread"] = rows["spread_ratio"] * np.sqrt(df / chdtri(df, 1 - FALSE_ALARM))
    rows["at_prior"] = rows["contraction"].between(_WIDENED, _LOW_CONTRACTION) & (
        rows["prior_shift"] < _SMALL_SHIFT
    )
    rows["at_prior"] |= rows["contraction"].isna() & (rows["spread"] < _STILL)
    of_partner = rows[[*keys, "parameter", "contraction", "spread_ratio", "spread", "at_prior"]]
    rows = rows.merge(
        of_partner.rename(columns={"parameter": "partner"}), "left", [*keys, "partner"], suffixes=("", "_2")
    )

    def both(name: str) -> pd.DataFrame:
        return rows[[name, f"{name}_2"]].astype(float)

    correlation = rows["partner_correlation"].abs()
    low = np.where(correlation >= RIDGE, _LOW_ON_A_RIDGE, _LOW_PAIR_CONTRACTION)
    keeps_prior = rows["pair_contraction"].between(_PAIR_WIDENED, low) & (correlation >= _CLEAR_CORRELATION)
    # A posterior that the data move far from its prior can be as wide as that, and then its estimates vary.
    keeps_prior &= ~(both("spread_ratio").min(axis=1) > _MOVING)
    # This sign needs no prior, and holds where bounds or long tails make a curved ridge look contracted.
    is_doubtful = (both("contraction").min(axis=1) < _HIGH_CONTRACTION) & (correlation >= _CLEAR_CORRELATION)
    limit = np.where(is_doubtful, _NEARLY_STILL, _STILL)
    is_still = both("spread").lt(limit, axis=0).all(axis=1) & (correlation >= _SOME_CORRELATION)
    nothing_learnt = (both("at_prior") == 1).all(axis=1) & rows["contraction"].notna()
    rows["trade_off"] = (keeps_prior | is_still) & ~nothing_learnt
    rows = rows[rows["at_prior"] | rows["trade_off"]]
    return rows[rows["parameter"].isin(without_mirrors(rows["parameter"].unique()))]


def undetermined(rows: pd.DataFrame) -> set[str]:
    """Name the parameters in some judged rows, and the partners that they trade off with."""
    return {*rows["parameter"], *rows["partner"][rows["trade_off"]]}


def identification_findings(rows: pd.DataFrame, scenarios: Scenarios, who: str) -> list[Finding]:
    """Return the findings on one method's judged rows. `who` starts each headline."""
    pairs = rows[rows["trade_off"]]
    paired = {(each.scenario, name) for each in pairs.itertuples() for name in (each.parameter, each.partner)}
    alone = rows.loc[[each not in paired for each in zip(rows["scenario"], rows["parameter"], strict=True)]]
    found = [_trade_offs(pairs, scenarios)] if len(pairs) else []
    found += [_at_prior(alone, scenarios)] if len(alone) else []
    return [finding.of(who) for finding in found]


def undrawn_prior_findings(table: pd.DataFrame, scenarios: Scenarios, who: str) -> list[Finding]:
    """Say why a method's rows of `identification.csv` have no contraction, if its prior failed to draw."""
    rows = table[table["reason"].fillna("") != ""]
    if rows.empty:
        return []
    headline = f"drawing from the prior failed{_where(rows, scenarios)}, so no contraction is given."
    text = (
        "A parameter that stays at its prior may then go unnoticed. "
        f"The reason: {quoted(rows['reason'].iloc[0][:LONGEST_REASON])}"
    )
    return [Finding("note", headline, text).of(who)]


def _trade_offs(rows: pd.DataFrame, scenarios: Scenarios) -> Finding:
    rows = rows.sort_values("partner_correlation", key=abs, ascending=False, kind="stable")
    by_pair = rows.groupby(
        [rows[["parameter", "partner"]].agg(way, axis=1) for way in ("min", "max")], sort=False
    )
    names, details = [], []
    for pair, part in by_pair:
        worst = part.iloc[0]
        names.append([words.of_parameter(label) for label in pair])
        text = (
            f"{listed(names[-1])}{_where(part, scenarios)}: their correlation within a fit is "
            f"{_correlation(worst['partner_correlation'])}{scenarios.at(worst['scenario'])}."
        )
        contractions = {worst["parameter"]: worst["contraction"], worst["partner"]: worst["contraction_2"]}
        if not np.isnan(list(contractions.values())).any():
            text += f" Their contractions are {listed(f'{contractions[label]:z.2f}' for label in pair)}."
        details.append(text + _stillness(max(worst["spread_ratio"], worst["spread_ratio_2"]), "Their"))
    told_apart = listed((" from ".join(pair) for pair in names), _MOST_NAMES)
    return Finding(
        "warn",
        f"the data cannot tell {told_apart}{_where(rows, scenarios)}: they trade off against each other.",
        "The data determine a combination of them, and the prior decides the rest. Report that combination "
        "as an estimand, or change the design or the model so that they act apart.",
        few(details),
        size=_TRADE_OFF_SIZE,
    )


def _at_prior(rows: pd.DataFrame, scenarios: Scenarios) -> Finding:
    rows = rows.sort_values(["contraction", "spread"], kind="stable")
    names, details = [], []
    for label, part in rows.groupby("parameter", sort=False):
        worst = part.iloc[0]
        names.append(words.of_parameter(str(label)))
        if np.isnan(worst["contraction"]):
            seen = "its prior is not known here"
        else:
            width = percent(np.sqrt(1 - worst["contraction"]))
            seen = f"its intervals have {width} of the prior's width{scenarios.at(worst['scenario'])}"
        details.append(
            f"{names[-1]}{_where(part, scenarios)}: {seen}.{_stillness(worst['spread_ratio'], 'Its')}"
        )
    stays = "it stays at its prior" if len(names) == 1 else "they stay at their priors"
    return Finding(
        "warn",
        f"the data say little of {listed(names, _MOST_NAMES)}{_where(rows, scenarios)}: {stays}.",
        "Its bias and coverage then show only how well the prior suits the true value.",
        few(details),
        size=SHORTFALL,
    )


def _where(rows: pd.DataFrame, scenarios: Scenarios) -> str:
    count = rows["scenario"].nunique()
    return f" in {count:,} of {len(scenarios):,} scenarios" if count < len(scenarios) else ""


def _correlation(value: float) -> str:
    return significant(value, 2 if abs(value) < 0.99 else 3)


def _stillness(spread_ratio: float, whose: str) -> str:
    if not spread_ratio < _MOVING:
        return ""
    return (
        f" {whose} estimates vary between data sets by {percent(spread_ratio)} of a posterior sd, "
        "where informative data would give about 100%."
    )
