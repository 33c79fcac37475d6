"""Pass or fail each ranked quantity of a study, and say what a failure looks like."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from countlab.data import Floats
from countlab.measures.calibration.bands import p_value
from countlab.measures.calibration.sensitivity import detectable

if TYPE_CHECKING:
    import pandas as pd

SHAPES = {
    "too narrow": "The truth falls in the tails too often: the posterior is too narrow.",
    "too wide": "The truth falls in the middle too often: the posterior is too wide.",
    "biased high": "The truth falls below the draws too often: the posterior is too high.",
    "biased low": "The truth falls above the draws too often: the posterior is too low.",
    "too few effective draws": "The chains hold too few independent draws to judge: run them for longer.",
    "no ranks": "No fit gave posterior draws of a true parameter, so nothing could be tested.",
}
# One independent draw cannot show a wrong width at all, and under 5 show it faintly.
FEWEST_DRAWS = 5

_KEYS = ["scenario", "method", "parameter"]
# Sensitivity changes little between these.
_DRAW_STEPS = np.array([1, 2, 3, 5, 7, 10, 15, 20, 30, 50, 70, 100])


class _Verdict(NamedTuple):
    """This is one row of `judge`'s table. The defaults describe a quantity that has no ranks."""

    scenario: str
    method: str
    parameter: str
    p_value: float = np.nan
    verdict: str = "fail"
    p_adjusted: float = np.nan
    threshold: float = np.nan
    n: int = 0
    draws: int = 0
    shape: str = "no ranks"
    detectable_bias: float = np.nan
    detectable_sd_ratio: float = np.nan


def judge(
    ranks: "pd.DataFrame", false_alarm: float = 0.01, unranked: Iterable[tuple[str, str, str]] = ()
) -> "pd.DataFrame":
    """Return a verdict for each scenario, method and parameter of a table with `position` and `draws`.

    Each gets an equal part of `false_alarm` (Bonferroni), which bounds the chance that right samplers
    fail any of them, however they depend on each other. The `unranked` fail untested, and take no part.
    """
    import pandas as pd  # fit jobs import this package for its ranks, and do without pandas

    from countlab.measures.comparisons import groups

    parts = list(groups(ranks.dropna(subset="position"), _KEYS)) if len(ranks) else []
    rows = []
    for (scenario, method, parameter), part in parts:
        positions = part["position"].to_numpy(float)
        threshold = false_alarm / len(parts)
        chance = p_value(positions)
        draws = int(part["draws"].median())
        shape = _shape(positions) if chance <= threshold else ""
        if not shape and draws < FEWEST_DRAWS:
            shape = "too few effective draws"
        bias, sd_ratio = detectable(len(part), int(_DRAW_STEPS[draws >= _DRAW_STEPS][-1]), threshold)
        rows.append(
            _Verdict(
                scenario,
                method,
                parameter,
                p_value=chance,
                verdict="fail" if shape else "pass",
                p_adjusted=min(1.0, chance * len(parts)),
                threshold=threshold,
                n=len(part),
                draws=draws,
                shape=shape,
                detectable_bias=bias,
                detectable_sd_ratio=sd_ratio,
            )
        )
    rows += [_Verdict(*key) for key in unranked]
    return pd.DataFrame(rows, columns=list(_Verdict._fields))


def _shape(positions: Floats) -> str:
    """Name a failure by whichever of the mean and the spread of the normal scores is the more surprising."""
    from scipy.special import ndtri

    scores = ndtri(np.clip(positions, 1e-6, 1 - 1e-6))
    shift, spread = scores.mean(), scores.std()
    if abs(shift) > np.sqrt(2) * abs(spread - 1):
        return "biased low" if shift > 0 else "biased high"
    return "too narrow" if spread > 1 else "too wide"
