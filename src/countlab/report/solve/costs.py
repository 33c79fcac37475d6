"""These functions find the cheapest of a grid's designs, and those within Monte Carlo error of it."""

import numpy as np
import pandas as pd

from countlab.measures.monte_carlo import Z
from countlab.report import words
from countlab.report.numbers import listed, significant
from countlab.report.page import Finding
from countlab.report.solve.cases import cases, grid_of
from countlab.study.results import StudyResults


def rivals(results: StudyResults) -> dict[str, pd.DataFrame]:
    """Return tables of the designs that differ only in size, and so compete on cost, by what they share."""
    if "cost" not in results.solutions:
        return {}
    grid = grid_of(results)
    sizes = [
        key
        for key in grid.keys
        if key.startswith("design.") and not key.startswith(("design.keep", "design.correlation"))
    ]
    sizes = [key for key in sizes if words.is_count(key)] or sizes
    if not sizes:
        return {}
    others = [key for key in grid.keys if key not in sizes]
    several = results.solutions["method"].nunique() > 1
    rows = []
    for case in cases(results):
        row = case.solution
        values = grid.values(row.scenario, sizes)
        parts = [*map(words.amount, sizes, values), words.amount(case.search["key"], case.number(row.value))]
        method = f"“{row.method}”" if several else ""
        shared = ", ".join(filter(None, [grid.label(row.scenario, others), method]))
        found = {
            "shared": shared,
            "axis": " and ".join(map(words.of_key, sizes)),
            "mix": ", ".join(values),
            "design": listed(parts),
        }
        rows.append(
            found | {name: float(getattr(row, name)) for name in ("cost", "cost_lower", "cost_upper")}
        )
    tables = dict(list(pd.DataFrame(rows).groupby("shared", sort=False))) if rows else {}
    return {str(name): _ranked(table) for name, table in tables.items() if table["cost"].notna().any()}


def _ranked(table: pd.DataFrame) -> pd.DataFrame:
    """Mark the `best` design, and those that are `close` to it within Monte Carlo error."""
    best = table.loc[table["cost"].idxmin()]
    own_error = (table["cost"] - table["cost_lower"]).fillna(np.inf) / Z
    best_error = (best["cost_upper"] - best["cost"]) / Z
    return table.assign(
        best=table.index == best.name,
        close=table["cost"] - best["cost"] <= Z * np.hypot(own_error, best_error),
    )


def cheapest(results: StudyResults) -> list[Finding]:
    """Return a finding that names the cheapest design among each set of rivals."""
    found = []
    for shared, table in rivals(results).items():
        best = table[table["best"]].iloc[0]
        close = table[table["close"] & ~table["best"]].sort_values("cost")
        cost = money(best["cost"])
        if best["cost_lower"] < best["cost_upper"] < np.inf:
            cost += f" ({money(best['cost_lower'])} to {money(best['cost_upper'])})"
        start = f"With {shared}, the" if shared else "The"
        headline = f"{start} cheapest design has {best['design']}, and costs {cost}."
        text = "Every other design that meets the target costs more, beyond Monte Carlo error."
        if len(close):
            others = "; ".join(f"{row.design} ({money(row.cost)})" for row in close.head(6).itertuples())
            text = (
                f"Monte Carlo error cannot tell it from {'these' if len(close) > 1 else 'this one'}: "
                f"{others}."
            )
        if unmet := int(table["cost"].isna().sum()):
            text += f" For {unmet} of the {len(table)} designs, the search gives no size."
        found.append(Finding("note", headline, text, size=np.inf))
    return found


def money(cost: float) -> str:
    return f"{cost:,.0f}" if abs(cost) >= 100 else significant(cost)
