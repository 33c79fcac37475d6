"""Work out small posteriors on a grid, with SciPy's distributions as the priors.

A cell's prior mass is a difference of the distribution function, so no Jacobian is written here.
"""

import numpy as np
import pandas as pd
from scipy import special, stats

from countlab.diagnostics import summarise
from countlab.models.shared.counts import log_poisson_lognormal

SCIPY = {
    "exponential": lambda mean: stats.expon(scale=mean),
    "half_normal": lambda sd: stats.halfnorm(scale=sd),
    "half_t": lambda df, scale: stats.t(df, scale=scale),
    "half_cauchy": lambda scale: stats.halfcauchy(scale=scale),
    "uniform": lambda low, high: stats.uniform(low, high - low),
    "gamma": lambda shape, rate: stats.gamma(shape, scale=1 / rate),
    "inverse_gamma": lambda shape, scale: stats.invgamma(shape, scale=scale),
    "lognormal": lambda meanlog, sdlog: stats.lognorm(sdlog, scale=np.exp(meanlog)),
    "normal": lambda sd, mean=0: stats.norm(mean, sd),
    "t": lambda df, scale, mean=0: stats.t(df, mean, scale),
}
EDGES = np.exp(np.sinh(np.linspace(-4, 4, 401)) / 1.5)
SHARES = np.array([0.05, 0.25, 0.5, 0.75, 0.95])


def cdf(prior, values):
    """The prior's distribution function, at these values of the parameter."""
    numbers = {key: value for key, value in prior.items() if key not in ("distribution", "of")}
    power = {"variance": 2, "precision": -2}.get(prior.get("of"), 1)
    with np.errstate(divide="ignore"):
        found = SCIPY[prior["distribution"]](**numbers).cdf(np.asarray(values, float) ** power)
    found = 2 * found - 1 if prior["distribution"] == "half_t" else found
    return found if power > 0 else 1 - found


def _middles(edges):
    return (edges[1:] + edges[:-1]) / 2


class Grid:
    """A likelihood on the cells of an intercept and one other parameter. The end cells take in the tails."""

    def __init__(self, centre, edges, log_likelihood, positive=True):
        self.intercepts, self.edges = centre + np.sinh(np.linspace(-6.5, 6.5, 132)) / 20, edges
        self.least = 0 if positive else -np.inf
        logs = np.column_stack([log_likelihood(_middles(self.intercepts), each) for each in _middles(edges)])
        self.likelihood = np.exp(logs - logs.max())

    def joint(self, prior, intercept_sd=5):
        """The posterior probability of each cell."""
        masses = np.diff(cdf(prior, [self.least, *self.edges[1:-1], np.inf]))
        joint = self.likelihood * np.outer(np.diff(stats.norm.cdf(self.intercepts, 0, intercept_sd)), masses)
        return joint / joint.sum()

    def quantiles(self, prior, intercept_sd=5):
        """The quantiles of the intercept, and of the other parameter."""
        joint = self.joint(prior, intercept_sd)
        return [
            np.interp(SHARES, np.append(0, joint.sum(axis=axis).cumsum()), edges)
            for axis, edges in ((1, self.intercepts), (0, self.edges))
        ]


def grouped(rng, groups=5, rows=10, sd=0.1, rate=3):
    g = np.repeat(np.arange(groups), rows)
    return pd.DataFrame({"g": g, "y": rng.poisson(rate * np.exp(rng.normal(0, sd, groups))[g])})


def sd_grid(data):
    """The grid of the Poisson model `y ~ (1 | g)`, whose groups bear on it through their totals."""
    totals = data.groupby("g")["y"].agg(["sum", "size"]).to_numpy()

    def log_likelihood(b, sd):
        return sum(log_poisson_lognormal(total, b + np.log(rows), sd) for total, rows in totals)

    return Grid(np.log(data["y"].mean()), EDGES, log_likelihood)


def alpha_grid(y):
    """The grid of the negative binomial model `y ~ 1`."""
    counts, times = np.unique(y, return_counts=True)

    def log_likelihood(b, alpha):
        return stats.nbinom.logpmf(counts, alpha, alpha / (alpha + np.exp(b))[:, None]) @ times

    return Grid(np.log(y.mean()), EDGES, log_likelihood)


def slope_grid(data):
    """The grid of the logistic model `y ~ x`, with the intercept at the mean row."""
    x, sign = (data["x"] - data["x"].mean()).to_numpy(), 2 * data["y"].to_numpy() - 1

    def log_likelihood(b, slope):
        return special.log_expit(sign * (b[:, None] + slope * x)).sum(axis=1)

    return Grid(0, np.sinh(np.linspace(-12, 12, 1201)) / 10, log_likelihood, positive=False)


def errors(draws, quantiles):
    """How far the share of draws (chain, draw) below each quantile is from its own, in Monte Carlo errors."""
    below = (draws.reshape(*draws.shape[:2], 1) < quantiles).astype(float)
    size = np.minimum(np.nan_to_num(summarise(below)["ess_bulk"], nan=np.inf), draws.size)
    return (below.mean(axis=(0, 1)) - SHARES) / np.sqrt(SHARES * (1 - SHARES) / size)
