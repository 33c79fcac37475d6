"""The fit page's tables."""

from dataclasses import replace

import pandas as pd

from countlab.fits.predictive_checks import DOUBTFUL, FAILS, BinaryChecks, PredictiveChecks
from countlab.fits.prior_sensitivity import THRESHOLD
from countlab.fits.residual_checks import FALSE_ALARMS
from countlab.report.numbers import setting, significant, with_error
from countlab.report.page import TextTable

_MAX_ROWS = 3000


def number(value: float) -> str:
    return f"{value:,.0f}" if float(value).is_integer() else significant(value)


def p_value(value: float) -> str:
    return "<0.0001" if value < 1e-4 else significant(value, 2)


def numbers(
    caption: str, columns: list[str], frame: pd.DataFrame, labels: int = 1, folded: bool = False
) -> TextTable:
    rows = [
        [*map(setting, row[:labels]), *map(significant, row[labels:])]
        for row in frame.itertuples(index=False)
    ]
    return TextTable(caption, columns, rows, labels, folded=folded)


def summary(caption: str, frame: pd.DataFrame, folded: bool = False) -> TextTable:
    if "estimate" in frame:
        table = numbers(
            caption,
            ["Parameter", "Estimate", "SE", "2.5%", "97.5%", "p"],
            frame.iloc[:_MAX_ROWS].reset_index(),
            folded=folded,
        )
        rows = [[*row[:-1], p_value(p)] for row, p in zip(table.rows, frame["p_value"], strict=False)]
        return replace(table, rows=rows, left_out=len(frame) - len(rows))
    rows = [
        [
            str(row.Index),
            *(significant(value) for value in (row.mean, row.sd, row.median, row.lower, row.upper)),
            f"{row.rhat_rank:.3f}",
            *(f"{size:,.0f}" for size in (row.ess_bulk, row.ess_tail)),
        ]
        for row in frame.iloc[:_MAX_ROWS].itertuples()
    ]
    columns = ["Parameter", "Mean", "SD", "Median", "2.5%", "97.5%", "R-hat", "Bulk ESS", "Tail ESS"]
    return TextTable(caption, columns, rows, left_out=len(frame) - len(rows), folded=folded)


def predictive_checks(checks: PredictiveChecks, source: str = "fit") -> TextTable:
    rows = [
        [
            str(name),
            *(number(row[key]) for key in ("observed", "median", "lower", "upper", "p_value")),
            row["verdict"],
        ]
        for name, row in checks.table().iterrows()
    ]
    if isinstance(checks, BinaryChecks):
        how = "with the same covariates, and any group effects drawn afresh."
    else:
        how = "with the same groups and covariates. Dispersion is the variance over the mean."
    data = f"A random sample of {checks.sampled_rows:,} rows" if checks.sampled_rows else "The data"
    caption = (
        f"{data} against {len(checks.statistics) - 1:,} data sets drawn from the {source}, {how} A check "
        f"is doubtful at a two-sided p below {DOUBTFUL}, and fails below {FAILS}."
    )
    columns = ["Statistic", "Observed", "Median", "2.5%", "97.5%", "p", "Verdict"]
    return TextTable(caption, columns, rows, tones={"pass": "good", "doubtful": "warn", "fail": "bad"})


def residual_checks(checks: pd.DataFrame) -> TextTable:
    rows = [
        [
            str(row.Index),
            p_value(row.p_value),
            "alarm" if row.alarm else "pass",
        ]
        for row in checks.itertuples()
    ]
    caption = (
        f"Tests of the residuals. A right model raises an alarm in at most {FALSE_ALARMS:.0%} of data sets"
    )
    return TextTable(
        caption, ["Check", "p", "Verdict"], rows, tones={"pass": "good", "alarm": "bad"}, folded=True
    )


def sensitivity(frame: pd.DataFrame) -> TextTable:
    rows = [
        [
            str(row.Index),
            row.prior,
            with_error(row.shift, row.shift_mcse),
            with_error(row.spread, row.spread_mcse),
            "sensitive" if row.sensitive else "",
        ]
        for row in frame.iloc[:_MAX_ROWS].itertuples()
    ]
    caption = (
        "Prior sensitivity: for each unit of power on the prior, the mean's shift in sds and the change in "
        f"the log sd, with Monte Carlo errors. From {THRESHOLD} a scalar is sensitive"
    )
    columns = ["Parameter", "Prior", "Shift", "Spread", "Verdict"]
    return TextTable(
        caption, columns, rows, 2, {"sensitive": "warn"}, left_out=len(frame) - len(rows), folded=True
    )
