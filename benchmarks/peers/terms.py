"""What the write-ups' models and the formula models share.

`api` is an engine's vocabulary: its array module `xp`, `lgamma`, `keep` for a value to store, `factor` for a
term of the log density, and the distributions `flat`, `normal`, `gamma`, `beta` and `exponential`.
"""

import numpy as np


def whitening(X, prior_precision):
    """A basis for coefficients in which one row's data leave them uncorrelated, and of sd 1."""
    return np.linalg.inv(np.linalg.cholesky((X.T @ X + prior_precision) / len(X))).T


def negative_binomial(api, y, alpha, total, log_mean):
    """The log of P(y) / P(0) summed over all rows, but for a constant, and each row's log P(0)."""
    spread = api.xp.log1p(api.xp.exp(log_mean) / alpha)
    counts, occurrences = np.unique(y[y > 0], return_counts=True)
    choices = (occurrences * (api.lgamma(counts + alpha) - api.lgamma(alpha))).sum()
    return choices - y.sum() * api.xp.log(alpha) + (total * (log_mean - spread)).sum(), -alpha * spread


def log_truncated_zero(api, log_zero):
    """What takes the place of log P(0) in a row's likelihood once zeros are impossible."""
    return log_zero - api.xp.log(-api.xp.expm1(log_zero))
