"""Performance measures with their Monte Carlo errors, after Morris, White and Crowther (2019)."""

from collections.abc import Iterator
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike

from countlab.data import Floats
from countlab.measures.monte_carlo import (
    Measure,
    Z,
    jackknife_error,
    mean_of,
    moments,
    share_of,
    standard_error,
    variance,
)
from countlab.measures.significance import ZERO_EFFECT, Null, significance

MEASURES = {
    "bias": "Bias",
    "median_bias": "Median bias",
    "relative_bias": "Relative bias, %",
    "empirical_se": "Empirical SE",
    "mse": "MSE",
    "rmse": "RMSE",
    "model_se": "Model SE",
    "model_se_error": "Error in model SE, %",
    "coverage": "Coverage",
    "bias_eliminated_coverage": "Bias-eliminated coverage",
    "width": "Interval width",
    "power": "Power",
    "wrong_sign": "Wrong sign",
    "exaggeration": "Exaggeration",
    "converged": "Share converged",
    "singular": "Share singular",
}
SHARES = ("coverage", "bias_eliminated_coverage", "power", "wrong_sign", "converged", "singular")


@dataclass(frozen=True, eq=False)
class Estimates:
    """Arrays of (replicate,), or of (replicate, unit) to pool units. A NaN `mean` marks a failed fit.

    `converged` and `singular` have one entry a replicate, and are None for a method that does not say.
    Estimates that can be infinite have no mean, and are measured `by_median`.
    """

    truth: ArrayLike
    mean: ArrayLike
    sd: ArrayLike
    lower: ArrayLike
    upper: ArrayLike
    converged: ArrayLike | None = None
    singular: ArrayLike | None = None
    by_median: bool = False


def normal_interval(estimate: Floats, se: Floats, interval: float) -> tuple[Floats, Floats]:
    margin = NormalDist().inv_cdf((1 + interval) / 2) * se
    return estimate - margin, estimate + margin


def can_cover(truth: Floats, lower: Floats, null: Null) -> Floats:
    """Which replicates have a coverage: not those with a true 0 of what is positive, such as an sd."""
    positive = np.isnan(null.against) or (null.against > 0 and not (lower < 0).any())
    return ~((truth == 0) & positive)


def measure(estimates: Estimates, null: Null = ZERO_EFFECT, normal_theory: bool = False) -> list[Measure]:
    """Every measure that the estimates allow. Monte Carlo errors take replicates as independent.

    With `normal_theory` they also take the estimates as normal, which needs one unit a replicate.
    """
    given = (estimates.truth, estimates.mean, estimates.sd, estimates.lower, estimates.upper)
    columns = np.array(np.broadcast_arrays(*given), dtype=float)
    columns = columns if columns.ndim == 3 else columns[..., None]
    completed = (np.isfinite(columns[:2]) | (np.isinf(columns[:2]) & estimates.by_median)).all(axis=(0, 2))
    if not completed.any():
        return [Measure(name, np.nan, np.nan, 0) for name in ("bias", "rmse", "coverage")]
    truth, mean, sd, lower, upper = columns[:, completed]
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        if estimates.by_median:
            found = [_median_bias((mean - truth).ravel())]
        else:
            found = [*_accuracy(mean - truth, truth), *_spread(mean - truth, sd, normal_theory)]
        ends = ~(np.isnan(lower) | np.isnan(upper)).any(axis=1)
        if ends.any():
            bounded = ends & np.isfinite(upper - lower).all(axis=1)
            found += (
                [mean_of("width", (upper - lower)[bounded])]
                if bounded.any() and not estimates.by_median
                else []
            )
            found += significance(truth[ends], mean[ends], lower[ends], upper[ends], null)
        judged = ends & can_cover(truth, lower, null).all(axis=1)
        if judged.any() and estimates.by_median:
            found.append(share_of("coverage", ((lower <= truth) & (truth <= upper))[judged]))
        elif judged.any():
            found += _coverage(mean - truth, lower - truth, upper - truth, judged, normal_theory)
    for name in ("converged", "singular"):
        if (marks := getattr(estimates, name)) is not None:
            found.append(share_of(name, np.asarray(marks)[completed, None]))
    return sorted(found, key=lambda row: list(MEASURES).index(row.measure))


def measure_test(p_values: Floats, interval: float) -> Measure:
    """The share of p-values under 1 less the interval, of the fits that gave one."""
    given = p_values[~np.isnan(p_values)]
    return (
        share_of("power", rejects(given, interval)[:, None])
        if len(given)
        else Measure("power", np.nan, np.nan, 0)
    )


def rejects(p_values: Floats, interval: float) -> Floats:
    return p_values < round(1 - interval, 12)


def _median_bias(error: Floats) -> Measure:
    """Its Monte Carlo error comes from the order statistics that hold the median with 95% confidence."""
    reach = min(0.5, Z / 2 / len(error) ** 0.5)
    low, middle, high = np.quantile(error, [0.5 - reach, 0.5, 0.5 + reach], method="inverted_cdf")
    return Measure("median_bias", float(middle), float((high - low) / (2 * Z)), len(error))


def _root(name: str, square: Measure) -> Measure:
    root = np.sqrt(square.estimate)
    return Measure(name, float(root), float(square.mcse / (2 * root)) if root else square.mcse, square.n)


def _accuracy(error: Floats, truth: Floats) -> Iterator[Measure]:
    yield mean_of("bias", error)
    if truth.flat[0] != 0 and (truth == truth.flat[0]).all():
        yield mean_of("relative_bias", 100 * error / truth)
    mse = mean_of("mse", error**2)
    yield mse
    yield _root("rmse", mse)


def _spread(error: Floats, sd: Floats, normal_theory: bool) -> Iterator[Measure]:
    count = len(error)
    first, second = moments(error)
    unbiased = np.divide(error.size, error.size - 1)
    spread = np.sqrt(unbiased * second.mean())
    if normal_theory:
        spread_error = spread / np.sqrt(2 * (count - 1))
    else:
        spread_error = jackknife_error(lambda *means: np.sqrt(unbiased * variance(*means)), first, second)
    yield Measure("empirical_se", float(spread), float(spread_error), count)

    has_sd = np.isfinite(sd).all(axis=1)
    if not has_sd.any():
        return
    model = _root("model_se", mean_of("", sd[has_sd] ** 2))
    yield model
    ratio = np.divide(model.estimate, spread)
    if normal_theory:
        ratio_error = ratio * np.hypot(np.divide(model.mcse, model.estimate), spread_error / spread)
    else:
        stated = np.where(has_sd, (sd**2).mean(axis=1), 0)
        ratio_error = jackknife_error(
            lambda stated, share, *means: np.sqrt(stated / share / (unbiased * variance(*means))),
            *(stated, has_sd.astype(float), first, second),
        )
    yield Measure("model_se_error", float(100 * (ratio - 1)), float(100 * ratio_error), model.n)


def _coverage(
    error: Floats, lower: Floats, upper: Floats, judged: Floats, normal_theory: bool
) -> Iterator[Measure]:
    """The ends of the intervals are less the truth."""
    lower, upper, bias = lower[judged], upper[judged], mean_of("bias", error)

    def holds(shift: float) -> Floats:
        return (lower <= shift) & (shift <= upper)

    yield share_of("coverage", holds(0))
    centred = share_of("bias_eliminated_coverage", holds(bias.estimate))
    if not normal_theory and (step := 2 * bias.mcse) > 0:
        # The bias is an estimate too, and with skewed errors the coverage moves with it.
        slope = (holds(bias.estimate + step).mean() - holds(bias.estimate - step).mean()) / (2 * step)
        terms = holds(bias.estimate).mean(axis=1) + slope * error[judged].mean(axis=1)
        centred = centred._replace(mcse=standard_error(terms, ddof=0))
    yield centred
