"""Name the statistics of a posterior that a published figure may be."""

import re

STATISTICS = {
    "mean": "mean",
    "sd": "sd",
    "median": "median",
    "rhat_chunked": "chunked Gelman-Rubin",
    "rhat_as_printed": "Gelman-Rubin as printed",
    "n_eff": "effective size",
    "n_eff_chunks": "effective size by chunk",
    "acceptance": "acceptance rate",
}
"""These can be compared, as can quantiles such as `2.5%`. Each has its name in a report."""


def quantile_of(statistic: str) -> float | None:
    """Return the probability that `median` or `2.5%` stands for, or None if the statistic is no quantile."""
    if match := re.fullmatch(r"(\d{1,2}(?:\.\d+)?) ?%", statistic):
        return float(match[1]) / 100
    return 0.5 if statistic == "median" else None
