"""Measure what the data tell of each scalar, and of it together with the one that it most depends on."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from countlab.data import Floats

IDENTIFICATION = {
    "contraction": "Contraction",
    "partner": "Partner",
    "partner_correlation": "Correlation with the partner",
    "pair_contraction": "Least contraction of the pair",
    "prior_shift": "Shift from the prior",
    "spread_ratio": "Spread over posterior sd",
}


class PriorSummary(NamedTuple):
    """This has the median and the interval's width of each scalar's prior, and their rank correlations."""

    median: Floats
    width: Floats
    correlation: Floats

    @classmethod
    def of(cls, draws: Floats, interval: float) -> "PriorSummary":
        """Summarise (draw, scalar) draws. A scalar that the prior fixes, or does not give, has no width."""
        with np.errstate(all="ignore"):
            low, median, high = np.quantile(draws, [(1 - interval) / 2, 0.5, (1 + interval) / 2], axis=0)
            ranks = draws.argsort(axis=0).argsort(axis=0)
            # For normal draws this is Pearson's correlation, and long tails do not upset it.
            correlation = 2 * np.sin(np.pi / 6 * np.atleast_2d(np.corrcoef(ranks.T)))
            return cls(median, np.where(high > low, high - low, np.nan), correlation)


class Posteriors(NamedTuple):
    """These are the (fit, scalar) medians and widths of the intervals. A fit without draws has NaN."""

    median: Floats
    width: Floats


def contraction(posteriors: Posteriors, prior: PriorSummary) -> Floats:
    return 1 - (_mean(posteriors.width) / prior.width) ** 2


def identification(
    posteriors: Posteriors, prior: PriorSummary, correlation: Floats, interval: float, is_truth_fixed: bool
) -> dict[str, Floats]:
    """Return the columns of `IDENTIFICATION`, given the mean correlation of each pair within a fit.

    `partner` is a position, or -1 where no correlation is known.
    """
    own, sizes = np.arange(len(correlation)), np.nan_to_num(np.abs(correlation), nan=-1)
    partner = sizes.argmax(axis=1)
    with_partner, contracted = correlation[own, partner], contraction(posteriors, prior)
    sds_in_width = 2 * NormalDist().inv_cdf((1 + interval) / 2)
    with np.errstate(all="ignore"):
        count = (~np.isnan(posteriors.median)).sum(axis=0)
        spread = np.sqrt(_mean((posteriors.median - _mean(posteriors.median)) ** 2) * count / (count - 1))
        kept = _largest_kept(
            1 - contracted, 1 - contracted[partner], with_partner, prior.correlation[own, partner]
        )
        return {
            "contraction": contracted,
            "partner": np.where(np.isnan(with_partner), -1, partner),
            "partner_correlation": with_partner,
            "pair_contraction": 1 - kept,
            "prior_shift": _mean(np.abs(posteriors.median - prior.median)) / (prior.width / sds_in_width),
            "spread_ratio": np.where(
                is_truth_fixed, spread / (_mean(posteriors.width) / sds_in_width), np.nan
            ),
        }


def _largest_kept(first: Floats, second: Floats, correlation: Floats, in_prior: Floats) -> Floats:
    """Return the largest share of its prior variance that any weighted sum of two scalars keeps.

    They keep the shares `first` and `second` of their own. It is the larger eigenvalue of their posterior
    covariance relative to their prior one.
    """
    trace = (first + second - 2 * in_prior * correlation * np.sqrt(first * second)) / (1 - in_prior**2)
    determinant = first * second * (1 - correlation**2) / (1 - in_prior**2)
    return trace / 2 + np.sqrt(np.maximum(trace**2 / 4 - determinant, 0))


def _mean(values: Floats) -> Floats:
    """Return each column's mean over its known values."""
    with np.errstate(invalid="ignore"):
        return np.nansum(values, axis=0) / (~np.isnan(values)).sum(axis=0)
