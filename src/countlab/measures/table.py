"""Work out the performance measures of a table of estimates, ours or one made elsewhere."""

from collections.abc import Collection, Mapping, Sequence
from numbers import Real
from statistics import NormalDist
from typing import Any, Literal

import numpy as np
import pandas as pd

from countlab.errors import InputError, suggest
from countlab.fits.labels import is_test
from countlab.measures.comparisons import compare, groups
from countlab.measures.monte_carlo import Measure
from countlab.measures.performance import (
    Estimates,
    measure,
    measure_test,
    normal_interval,
)
from countlab.measures.significance import SIDES, Null
from countlab.models.checks import check_interval

_BEYOND_CHANCE = 0.001
_OUR_GROUPS = ("scenario", "parameter")
_OUR_COLUMNS = {"estimate": "mean", "se": "sd"} | {
    name: name for name in ("truth", "lower", "upper", "method", "replicate")
}


def performance(
    frame: pd.DataFrame,
    *,
    truth: str | float = "truth",
    estimate: str = "mean",
    se: str = "sd",
    lower: str = "lower",
    upper: str = "upper",
    method: str = "method",
    replicate: str = "replicate",
    by: str | Sequence[str] | None = None,
    interval: float = 0.95,
    reference: str | None = None,
    never_zero: Collection[str] = (),
    against: float | Mapping[str, float | None] | Literal["auto"] | None = "auto",
    side: str | Mapping[str, str] = "both",
    normal_theory: bool = False,
) -> pd.DataFrame:
    """Return each measure of each method, with its Monte Carlo standard error, from one row an estimate.

    The keywords up to `replicate` name columns, and their defaults fit `estimates.csv`. `truth` may
    also be a number. Without interval ends, normal intervals of level `interval` are made from `se`.
    `by` names the columns that tell scenarios and parameters apart: by default `scenario` and
    `parameter`, where present. `reference` names the method over which to give the gain in
    precision. Empty estimates are left out.

    Power is the share of intervals that lie wholly to one `side` ("above", "below" or "both") of the
    value `against`. Each is one setting for all parameters, or a mapping by parameter. None means no
    test, as does a name in `never_zero`. "auto" tests against 0, unless the estimates look like those of
    a ratio or a variance, which cannot be 0. `normal_theory` gives the Monte Carlo errors of Morris, White
    and Crowther, which are too small for skewed estimates.
    """
    names = {"estimate": estimate, "se": se, "lower": lower, "upper": upper, "replicate": replicate}
    table = standardise(frame, truth=truth, method=method, by=by, interval=interval, **names)
    by = _grouping(frame, by)
    labels = list(table["parameter"].unique())
    values = _by_parameter("against", against, labels)
    sides = _by_parameter("side", side, labels)
    # Without a column `parameter`, any two groups may hold different quantities.
    signed = pd.Series(False, table.index)
    for _, fits in groups(table, ["parameter"] if "parameter" in frame else by):
        signed[fits.index] = _can_be_negative(fits)
    rows = []
    for key, fits in groups(table, [*by, "method"]):
        label = fits["parameter"].iloc[0]
        if is_test(str(label)) and "p_value" in fits:
            found = [measure_test(fits["p_value"].to_numpy(float), interval)]
        else:
            value = values.get(label, "auto")
            if value == "auto":
                value = 0.0 if signed[fits.index].all() else None
            null = _null(value, sides.get(label, "both"), label in never_zero)
            found = measure(as_estimates(fits), null, normal_theory)
        rows += [(*key, *row) for row in found]
    result = pd.DataFrame(rows, columns=[*by, "method", *Measure._fields])
    if reference is None:
        return result
    methods = table["method"].unique()
    if reference not in list(methods):
        raise InputError(
            f"reference: there is no method '{reference}'. {suggest(reference, map(str, methods))}"
        )
    if replicate not in frame:
        raise InputError(
            f"reference needs paired replicates: name their column with replicate=. {_list_columns(frame)}"
        )
    compared = compare(table, by, reference, normal_theory)
    gains = compared.query("measure == 'precision_gain'").drop(columns="reference")
    baseline = result[(result["method"] == reference) & (result["measure"] == "bias")]
    joined = pd.concat([result, baseline.assign(measure="precision_gain", estimate=0.0, mcse=0.0), gains])
    return pd.concat([part for _, part in groups(joined, [*by, "method"])], ignore_index=True)


def _can_be_negative(fits: pd.DataFrame) -> bool:
    """Say whether the table shows that a quantity can be negative, so that a test against 0 can fail."""
    if (fits[["truth", "mean"]] < 0).any(axis=None):
        return True
    if not (fits["lower"] < 0).any():
        return False
    # Normal intervals of a ratio can reach below 0. But if its estimates were normal, so would some of them.
    z = (fits["mean"] / fits["sd"]).median()
    return bool(np.isnan(z) or NormalDist().cdf(z) ** fits["mean"].count() > _BEYOND_CHANCE)


def _null(against: Any, side: Any, never_zero: bool) -> Null:
    """Return one parameter's checked null hypothesis."""
    if not (against is None or isinstance(against, Real)):
        raise InputError(f"against must be a number, or None for no test, and not {against!r}.")
    if side not in SIDES:
        raise InputError(f"side cannot be {side!r}. {suggest(str(side), SIDES)}")
    if against is None or (against == 0 and never_zero):
        return Null(np.nan, side)
    return Null(float(against), side)


def _by_parameter(keyword: str, given: Any, parameters: list[Any]) -> dict[Any, Any]:
    """Return a keyword's value by parameter, whether it was given once for all or as a mapping."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(parameters, given)
    for name in given.keys() - set(parameters):
        raise InputError(f"{keyword}: there is no parameter '{name}'. {suggest(name, map(str, parameters))}")
    return dict(given)


def as_estimates(fits: pd.DataFrame) -> Estimates:
    """Return one parameter's rows for one scenario and method as arrays. The columns have our names."""
    diagnosed = "status" in fits and ("rhat_rank" not in fits or fits["rhat_rank"].notna().any())
    converged = None
    if diagnosed or ("status" in fits and (fits["status"] == "unconverged").any()):
        converged = (fits["status"] == "ok").to_numpy(bool)
    truth, mean, sd, lower, upper = fits[["truth", "mean", "sd", "lower", "upper"]].to_numpy(float).T
    return Estimates(truth, mean, sd, lower, upper, converged)


def standardise(
    frame: pd.DataFrame, *, by: str | Sequence[str] | None = None, interval: float = 0.95, **columns: Any
) -> pd.DataFrame:
    """Return the checked table with the columns of `estimates.csv`. The keywords are as in `performance`."""
    if not isinstance(frame, pd.DataFrame) or frame.empty:
        raise InputError("The estimates must be a pandas data frame with at least one row.")
    check_interval(interval)
    for keyword in columns.keys() - _OUR_COLUMNS.keys():
        raise InputError(f"There is no keyword {keyword}=. {suggest(keyword, [*_OUR_COLUMNS, 'by'])}")
    names = _OUR_COLUMNS | columns
    by = _grouping(frame, by)
    frame = frame.reset_index(drop=True)
    present = frame.columns.intersection([*_OUR_GROUPS, "status", "rhat_rank", "p_value"])
    table = frame[list(dict.fromkeys([*by, *present]))]
    truth = names["truth"]
    table = table.assign(
        truth=float(truth) if isinstance(truth, Real) else _numbers(frame, "truth", truth),
        **{
            _OUR_COLUMNS[key]: _numbers(frame, key, names[key])
            for key in ("estimate", "se", "lower", "upper")
        },
        method=_column(frame, "method", names["method"], absent="method"),
    )
    if names["lower"] not in frame and names["upper"] not in frame:
        table["lower"], table["upper"] = normal_interval(table["mean"], table["sd"], interval)
    if "status" in table:
        table.loc[table["status"] == "failed", ["mean", "sd", "lower", "upper"]] = np.nan
    if not {"ok", "unconverged"} & set(table.get("status", ())):  # It is absent, or in other words.
        table = table.assign(status=np.where(table["mean"].isna(), "failed", "ok"), rhat_rank=np.nan)
    keys = [*by, "method"]
    numbered = table.groupby(keys, dropna=False, observed=True).cumcount()
    table["replicate"] = _column(frame, "replicate", names["replicate"], absent=numbered)
    repeated = table.duplicated([*keys, "replicate"])
    if repeated.any():
        raise InputError(
            f"Replicate {table['replicate'][repeated].iloc[0]} appears twice for one method. "
            "Name the columns that tell its rows apart with by= or method=."
        )
    if "parameter" not in table:
        table["parameter"] = names["estimate"]
    if "scenario" not in table:
        table["scenario"] = _scenario_names(table, [name for name in by if name != "parameter"])
    return table


def _grouping(frame: pd.DataFrame, by: str | Sequence[str] | None) -> list[str]:
    """Return the columns that tell scenarios and parameters apart."""
    if by is None:
        return [name for name in _OUR_GROUPS if name in frame]
    return [_column(frame, "by", name).name for name in ([by] if isinstance(by, str) else by)]


def _scenario_names(table: pd.DataFrame, factors: list[str]) -> Any:
    """Return a name such as `n=10, sd=2` for each row, or `all` if there are no factors."""
    settings = zip(*(map(str, table[name]) for name in factors), strict=True)
    names = [", ".join(map("=".join, zip(map(str, factors), row, strict=True))) for row in settings]
    return names or "all"


def _list_columns(frame: pd.DataFrame) -> str:
    return f"The columns are: {', '.join(map(str, frame.columns))}."


def _column(frame: pd.DataFrame, keyword: str, name: Any, absent: Any = np.nan) -> Any:
    """Return the column that a keyword names. It may be `absent` only under its default name."""
    if name in frame:
        return frame[name]
    if keyword not in ("truth", "estimate", "by") and name == _OUR_COLUMNS[keyword]:
        return pd.Series(absent, index=frame.index)
    raise InputError(f"{keyword}= names the column '{name}', which the table lacks. {_list_columns(frame)}")


def _numbers(frame: pd.DataFrame, keyword: str, name: Any) -> pd.Series:
    """Return the column that a keyword names as floats, and refuse a cell that is no number."""
    column = _column(frame, keyword, name)
    numbers = pd.to_numeric(column, errors="coerce").astype(float)
    wrong = numbers.isna() & column.notna()
    if wrong.any():
        row = int(wrong.to_numpy().argmax())
        raise InputError(
            f"Column '{name}' holds {column.iloc[row]!r} in row {row + 1}, which is not a number."
        )
    return numbers
