"""The cheapest of a grid's designs, and those that Monte Carlo error cannot tell from it."""

import numpy as np
import pandas as pd

from countlab.measures.monte_carlo import Z
from countlab.report import words
from countlab.report.numbers import listed, significant
from countlab.report.page import Finding
from countlab.report.solve.answers import cases, grid_of
from countlab.study.results import StudyResults


def rivals(results: StudyResults) -> dict[str, pd.DataFrame]:
    """By what they share, the designs that differ only in their sizes, and so compete on cost."""
    if "cost" not in results.solutions:
        return {}
    grid, rows = grid_of(results), []
    sizes = [
        key
        for key in grid.keys
        if key.startswith("design.") and not key.startswith(("design.keep", "design.correlation"))
    ]
    sizes = [key for key in sizes if words.is_count(key)] or sizes
    others, several = (
        [key for key in grid.keys if key not in sizes],
        results.solutions["method"].nunique() > 1,
    )
    for case in cases(results) if sizes else ():
        row, values = case.solution, grid.values(case.solution.scenario, sizes)
        parts = [*map(words.amount, sizes, values), words.amount(case.search["key"], case.number(row.value))]
        shared = ", ".join(filter(None, [grid.label(row.scenario, others), f"“{row.method}”" * several]))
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
    best = table.loc[table["cost"].idxmin()]
    below, above = (
        (table["cost"] - table["cost_lower"]).fillna(np.inf) / Z,
        (best["cost_upper"] - best["cost"]) / Z,
    )
    return table.assign(
        best=table.index == best.name, close=table["cost"] - best["cost"] <= Z * np.hypot(below, above)
    )


def cheapest(results: StudyResults) -> list[Finding]:
    found = []
    for shared, table in rivals(results).items():
        best, close = table[table["best"]].iloc[0], table[table["close"] & ~table["best"]].sort_values("cost")
        ends = f" ({money(best['cost_lower'])} to {money(best['cost_upper'])})" * bool(
            best["cost_lower"] < best["cost_upper"] < np.inf
        )
        headline = f"he cheapest design has {best['design']}, and costs {money(best['cost'])}{ends}."
        text = "Every other design that meets the target costs more, beyond Monte Carlo error."
        if len(close):
            others = "; ".join(f"{row.design} ({money(row.cost)})" for row in close.head(6).itertuples())
            text = (
                f"Monte Carlo error cannot tell it from {'these' if len(close) > 1 else 'this one'}: "
                f"{others}."
            )
        if unmet := int(table["cost"].isna().sum()):
            text += f" For {unmet} of the {len(table)} designs, no size in the range meets the target."
        found.append(
            Finding("note", f"With {shared}, t{headline}" if shared else f"T{headline}", text, size=np.inf)
        )
    return found


def money(cost: float) -> str:
    return f"{cost:,.0f}" if abs(cost) >= 100 else significant(cost)
