"""Maximum likelihood for `ztp`, as a method that returns point estimates. Needs the extra `statsmodels`.

Each group gets its own zero-truncated Poisson regression, and the groups' coefficients are averaged.
"""

import numpy as np
from scipy import stats
from statsmodels.discrete.truncated_model import TruncatedLFPoisson


def fit_group(rows):
    X = np.column_stack([np.ones(len(rows)), rows.drop(columns=["y", "group"])])
    return TruncatedLFPoisson(rows["y"].to_numpy(), X).fit(disp=False, maxiter=200)


def fit(data, rng, level=0.95):
    fits = [fit_group(rows) for _, rows in data.groupby("group", sort=False)]
    beta = np.array([one.params for one in fits])
    mean, se = beta.mean(axis=0), stats.sem(beta)
    lower, upper = stats.t.interval(level, len(beta) - 1, mean, se)
    return {
        "mu_beta": {"estimate": mean, "se": se, "lower": lower, "upper": upper},
        "beta": {"estimate": beta, "se": [one.bse for one in fits]},
    }
