"""Several fits of the same counts, ranked by AIC or by leave-one-out cross-validation."""

import warnings
from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from countlab.data import CountData, Design
from countlab.errors import CountlabWarning, InputError
from countlab.estimators.solution import Estimates
from countlab.fits.labels import first_few

_WORST_K = 0.7  # Pareto's, past which a row's importance weights cannot be trusted


def check_same_data(data: Mapping[str, CountData]) -> None:
    (first, one), *others = data.items()
    for name, other in others:
        if len(one.y) != len(other.y):
            fault = (
                f"have {len(one.y):,} and {len(other.y):,} rows. Look for rows that only one of them dropped."
            )
        elif not np.array_equal(one.y, other.y):
            fault = "are of different counts, or of rows in another order."
        elif any(
            _differ(getattr(one.design, key), getattr(other.design, key)) for key in ("index", "trials")
        ):
            fault = "are of different rows."
        else:
            continue
        raise InputError(f"The fits '{first}' and '{name}' cannot be compared: they {fault}")


def _differ(first: Any, second: Any) -> bool:
    given = [list(map(str, np.asarray(each))) for each in (first, second) if each is not None]
    return len(given) == 2 and given[0] != given[1]


def by_aic(estimates: Mapping[str, Estimates], rows: int) -> pd.DataFrame:
    if doubtful := [name for name, each in estimates.items() if each.stalled]:
        _warn(
            f"{first_few(doubtful)} did not reach a maximum of the likelihood, so its AIC cannot be trusted."
        )
    table = pd.DataFrame(
        [(each.loglik, each.parameter_count, each.aic) for each in estimates.values()],
        list(estimates),
        ["loglik", "df", "aic"],
    )
    table["bic"] = table["df"] * np.log(rows) - 2 * table["loglik"]
    table["difference"] = table["aic"] - table["aic"].min()
    table["weight"] = (support := np.exp(-table["difference"] / 2)) / support.sum()
    return table.sort_values("aic", kind="stable").rename_axis("fit")


def by_loo(traces: Mapping[str, Any], designs: Mapping[str, Design]) -> pd.DataFrame:
    """Rank posteriors, given their traces as ArviZ takes them, with the log likelihood."""
    import arviz

    rows, doubtful = {}, {}
    for name, trace in traces.items():
        with warnings.catch_warnings(action="ignore"):
            found: Any = arviz.loo(trace, pointwise=True)
        rows[name] = np.asarray(found.elpd_i if hasattr(found, "elpd_i") else found.loo_i)
        doubtful[name] = int((np.asarray(found.pareto_k) > _WORST_K).sum())
    pointwise = pd.DataFrame(rows)
    behind = -pointwise.sub(pointwise[pointwise.sum().idxmax()], axis=0)
    sqrt_rows = len(pointwise) ** 0.5
    columns = {"elpd": pointwise.sum(), "se": sqrt_rows * pointwise.std(), "difference": behind.sum().abs()}
    table = pd.DataFrame(
        columns | {"difference_se": sqrt_rows * behind.std(), "doubtful_rows": pd.Series(doubtful)}
    )
    if hidden := _constant_within_groups(designs):
        _warn(
            f"The fits differ in {first_few(list(hidden))}, which is constant within the levels of "
            f"{next(iter(hidden.values()))}. Leaving out one row at a time can hardly see such a term, "
            "since the group effects take it up. Judge it by fit.tests(), or by AIC with estimator='ml'."
        )
    return table.sort_values("elpd", ascending=False, kind="stable").rename_axis("fit")


def _constant_within_groups(designs: Mapping[str, Design]) -> dict[str, str]:
    """Return the columns that only some fits have, with another fit's grouping in which they are constant."""
    found: dict[str, str] = {}
    for pair in combinations(designs.values(), 2):
        for larger, smaller in (pair, pair[::-1]):
            groupings = {term.factor: term.index for term in smaller.terms if len(term.levels) < smaller.rows}
            for factor, index in (
                groupings | ({} if smaller.group is None else {"the group": smaller.group})
            ).items():
                first = np.unique(index, return_index=True)[1]
                constant = (larger.X[first[index]] == larger.X).all(axis=0)
                found |= {
                    name: factor
                    for name, is_so in zip(larger.coefs, constant, strict=True)
                    if is_so and name not in smaller.coefs
                }
    return found


def _warn(message: str) -> None:
    warnings.warn(message, CountlabWarning, stacklevel=4)
