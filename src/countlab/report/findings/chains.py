"""These findings say how long a sampler's chains must be, and what holds them back."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import pandas as pd

from countlab.diagnostics import MAX_RHAT, MIN_ESS_BULK
from countlab.report import words
from countlab.report.findings.identification import RIDGE
from countlab.report.findings.verdicts import FEW_FITS, SHORTFALL
from countlab.report.numbers import counted, few, percent, significant, stated
from countlab.report.page import Finding
from countlab.report.scenarios import Scenarios


class Length(NamedTuple):
    """These are the settings of `mcmc` that make a run longer."""

    chains: int
    draws: int
    warmup: int
    thin: int

    @property
    def steps(self) -> int:
        return self.chains * (self.warmup + self.draws * self.thin)


def length_findings(
    lengths: Mapping[str, Length],
    fits: pd.DataFrame,
    convergence: pd.DataFrame,
    scenarios: Scenarios,
    who: str,
) -> list[Finding]:
    """Say how long one method's chains must be, if scenarios that are otherwise alike differ in their length.

    A length is enough if few of its fits fail or end unconverged, and so at each longer one.
    """
    others = [key for key in scenarios.keys if "mcmc" not in key.split(".")]
    alike: dict[str, dict[Length, str]] = defaultdict(dict)
    for scenario in scenarios.ids:
        if scenario in lengths:
            alike[scenarios.label(scenario, others)][lengths[scenario]] = scenario
    alike = {label: each for label, each in alike.items() if len(each) > 1}
    if not alike:
        return []
    troubled = (fits["status"] != "ok").groupby(fits["scenario"]).agg(["mean", "size"])
    shares, varied = troubled["mean"], [len(set(each)) > 1 for each in zip(*lengths.values(), strict=True)]
    needed, details = {}, {}
    for label, tried in alike.items():
        order = sorted(tried, key=lambda length: length.steps)
        short = [each for each in order if shares[tried[each]] > FEW_FITS]
        enough = order[order.index(short[-1]) + 1 :] if short else order
        needed[label] = enough[0] if enough else None
        seen = [f"{percent(shares[tried[each]])} with {_in_words(each, varied)}" for each in order]
        details[label] = (
            f"{f'At {label}, t' if label else 'T'}he share that did not converge is {'; '.join(seen)}."
        )
        if short:
            details[label] += _slowest(
                convergence[convergence["scenario"] == tried[short[-1]]], short[-1], varied
            )
    hardest = sorted(needed, key=lambda label: -length.steps if (length := needed[label]) else -float("inf"))
    text = (
        f"A length is enough if at most {stated(FEW_FITS)} of its fits fail or end unconverged, and so at "
        f"each longer one. Each share rests on {counted(int(troubled['size'].min()), 'fit')} or more."
    )
    tried, shown = alike[hardest[0]], few(details[label] for label in hardest)
    if (length := needed[hardest[0]]) is None:
        longest = _in_words(max(tried, key=lambda each: each.steps), varied)
        count = sum(each is None for each in needed.values())
        where = f" in {count:,} of {len(needed):,} settings" if count < len(needed) else ""
        return [Finding("warn", f"even {longest} are not enough{where}.", text, shown, size=1).of(who)]
    if length.steps == min(each.steps for each in tried):
        headline = f"{_in_words(length, varied)} are enough, and no shorter run was tried."
    else:
        shorter = max((each for each in tried if each.steps < length.steps), key=lambda each: each.steps)
        headline = (
            f"{_in_words(length, varied)} are enough{' in every setting' * (len(needed) > 1)}, and "
            f"{_in_words(shorter, varied)} are not."
        )
    return [Finding("note", headline, text, shown, size=1).of(who)]


def _in_words(length: Length, varied: list[bool]) -> str:
    """Describe a run, with its thinning and warm-up only if the study varies them."""
    shown = Length(*varied)
    text = f"{counted(length.chains, 'chain')} of {counted(length.draws, 'draw')}"
    text += f" thinned by {length.thin:,}" if shown.thin else ""
    return text + (f" after a warm-up of {length.warmup:,}" if shown.warmup else "")


def _slowest(convergence: pd.DataFrame, length: Length, varied: list[bool]) -> str:
    rows = convergence[convergence["unconverged"] > 0].dropna(subset="rhat_chunked_max")
    if rows.empty:
        return ""
    worst = rows.sort_values(["unconverged", "rhat_chunked_max"]).iloc[-1]
    return f" With {_in_words(length, varied)}, they mix poorly most often in {_with_its_fault(worst)}."


def _with_its_fault(row: pd.Series) -> str:
    """Name the parameter of a row of `convergence.csv`, with the diagnostics that break the rule."""
    faults = []
    if row["rhat_rank_max"] > MAX_RHAT:
        faults.append(f"whose rank R-hat reaches {row['rhat_rank_max']:.3f}")
    if row["ess_bulk_min"] < MIN_ESS_BULK:
        faults.append(f"whose bulk ESS falls to {int(row['ess_bulk_min'])}")
    return words.of_parameter(row["parameter"]) + (f", {' and '.join(faults)}" if faults else "")


def mixing_findings(
    convergence: pd.DataFrame, identification: pd.DataFrame, scenarios: Scenarios, who: str
) -> list[Finding]:
    """Name the parameters whose chains often fall short in one method's fits, with their worst values."""
    rows = convergence[convergence["unconverged"] >= FEW_FITS].dropna(subset="rhat_chunked_max")
    if rows.empty:
        return []
    rows = rows.sort_values("rhat_chunked_max", ascending=False).drop_duplicates("parameter")
    partners = identification[["scenario", "parameter", "partner", "partner_correlation"]]
    details = []
    for row in rows.merge(partners, "left").itertuples():
        text = (
            f"{words.of_parameter(row.parameter)}: its chunked Gelman-Rubin statistic reaches "
            f"{row.rhat_chunked_max:.2f}, with a median of {row.rhat_chunked_median:.2f}, and its bulk ESS "
            f"falls to {row.ess_bulk_min:,.0f}. It is "
            f"unconverged in {percent(row.unconverged)} of the fits{scenarios.at(row.scenario)}."
        )
        if abs(row.partner_correlation) >= RIDGE:
            text += (
                f" Its draws have a correlation of {significant(row.partner_correlation, 3)} with those of "
                f"{words.of_parameter(row.partner)}."
            )
        details.append(text)
    headline = f"the chains mix worst for {_with_its_fault(rows.iloc[0])}."
    text = "Chains that have not mixed can also hide a parameter that the data leave open."
    return [Finding("note", headline, text, few(details), size=SHORTFALL / 2).of(who)]
