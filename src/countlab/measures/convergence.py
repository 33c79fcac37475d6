"""Sum up the diagnostics of one parameter's chains over its fits, and over its units if it has any."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from countlab.data import Floats

DIAGNOSTICS = {
    "rhat_chunked_median": "Median chunked Gelman-Rubin",
    "rhat_chunked_max": "Largest chunked Gelman-Rubin",
    "rhat_rank_max": "Largest rank R-hat",
    "n_eff_min": "Smallest effective size",
    "ess_per_second": "Bulk ESS a CPU second",
    "ess_bulk_min": "Smallest bulk ESS",
    "unconverged": "Share unconverged",
}


class Extremes(NamedTuple):
    """These are the worst values in `n` fits, of which `failing` are unconverged in this parameter."""

    rhat_chunked_max: float
    rhat_rank_max: float
    n_eff_min: float
    ess_bulk_min: float
    failing: int
    n: int

    @classmethod
    def of(cls, values: Mapping[str, Floats], is_unconverged: Floats) -> "Extremes":
        """Find them in (fit, unit) arrays. A constant chain has no diagnostics, and shows in `failing`."""
        from countlab.diagnostics import unconverged  # This loads numba, which point estimates do without.

        sampled = ~np.isnan(values["median"])
        return cls(
            rhat_chunked_max=np.fmax.reduce(values["rhat_chunked"], axis=None),
            rhat_rank_max=np.fmax.reduce(values["rhat_rank"], axis=None),
            n_eff_min=np.fmin.reduce(values["n_eff"], axis=None),
            ess_bulk_min=np.fmin.reduce(values["ess_bulk"], axis=None),
            failing=int(((unconverged(values) & sampled).any(axis=1) & is_unconverged).sum()),
            n=int(sampled.any(axis=1).sum()),
        )

    @classmethod
    def joined(cls, parts: Iterable["Extremes"]) -> "Extremes":
        """Return those of several sets of fits together."""
        ways = np.fmax, np.fmax, np.fmin, np.fmin, np.add, np.add
        return cls(*(way.reduce(each) for way, each in zip(ways, zip(*parts, strict=True), strict=True)))


def convergence(values: Mapping[str, Floats], cpu_seconds: Floats, worst: Extremes) -> dict[str, float]:
    """Return the `DIAGNOSTICS` and `n`, given (fit, unit) arrays and each fit's time."""
    seconds = np.where(cpu_seconds > 0, cpu_seconds, np.nan)[:, None]
    found = worst._asdict() | {
        "rhat_chunked_median": _median(values["rhat_chunked"]),
        "ess_per_second": _median(values["ess_bulk"] / seconds),
        "unconverged": worst.failing / worst.n if worst.n else np.nan,
    }
    return {name: found[name] for name in (*DIAGNOSTICS, "n")}


def _median(values: Floats) -> float:
    known = values[~np.isnan(values)]
    return float(np.median(known)) if known.size else np.nan
