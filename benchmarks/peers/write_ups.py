"""`ztp`, `ztnb`, `zip_nested` and `poisson_glmm`.

A Wishart precision is C^-T A A' C^-1, where S0 = C C' and A is Bartlett's triangular factor. A is held as
nested lists, since its few products cost less than a call of LAPACK.
"""

import numpy as np

from benchmarks.peers.terms import log_truncated_zero, negative_binomial, whitening

BADLY_SCALED = 100  # the condition number of X past which NUTS needs its coefficients whitened


def bartlett(api, name, priors, batch=()):
    size = len(priors["S0"])
    squares = [api.gamma(f"{name}_{i}_{i}", (priors["nu"] - i) / 2, 0.5, batch) for i in range(size)]
    return [
        [*(api.normal(f"{name}_{i}_{j}", 0.0, 1.0, batch) for j in range(i)), api.xp.sqrt(squares[i])]
        for i in range(size)
    ]


def covariance(draws, name, priors):
    """The covariance matrices, from draws of what `bartlett` states."""
    scale = np.linalg.cholesky(priors["S0"])
    factor = np.zeros((*draws[f"{name}_0_0"].shape, *scale.shape))
    for i, j in zip(*np.tril_indices(len(scale)), strict=True):
        factor[..., i, j] = draws[f"{name}_{i}_{j}"] ** (0.5 if i == j else 1)
    return scale @ np.linalg.inv(factor @ factor.mT) @ scale.T


def _times(matrix, columns):
    return [sum(entry * each for entry, each in zip(row, columns, strict=False) if entry) for row in matrix]


def _loosen_intercept(api, name, free, mean, sd, X):
    """Beside a year the data say nothing of the intercept, so it is non-centred, and the slopes make up
    for it. `X` is None for a tier that owns no rows."""
    api.factor(f"{name}_jacobian", (api.xp.log(sd) + 0 * free[0]).sum())
    intercept, slopes = mean[0] + sd * free[0], free[1:]
    if X is not None:
        slopes = _times(whitening(X[:, 1:], np.eye(len(slopes))), slopes)
        ties = np.linalg.lstsq(X[:, 1:], X[:, 0])[0]
        slopes = [slope - tie * intercept for slope, tie in zip(slopes, ties, strict=True)]
    return [intercept, *slopes]


def _colour(factor, scale, standard):
    """C A^-T times a vector."""
    size, solved = len(factor), {}
    for i in reversed(range(size)):
        solved[i] = (standard[i] - sum(factor[k][i] * solved[k] for k in range(i + 1, size))) / factor[i][i]
    return _times(scale, [solved[i] for i in range(size)])


def normal_tier(api, name, mean, factor, rows, priors, centred):
    """The coefficients of a tier's units, like `mean` as a list with an entry for each coefficient."""
    design, size, scale = rows.data.design, len(factor), np.linalg.cholesky(priors["S0"])
    shape = size, len(design.subgroups if name == "alpha" else design.groups)
    if centred:
        free = api.flat(f"{name}_free", shape)
        coefs = [free[i] for i in range(size)]
        if np.linalg.cond(design.X) > BADLY_SCALED:
            sd = api.xp.sqrt(sum(_colour(factor, scale, unit)[0] ** 2 for unit in np.eye(size)))
            owns_rows = name == "alpha" or design.subgroup is None
            coefs = _loosen_intercept(api, name, coefs, mean, sd, design.X if owns_rows else None)
        gaps = _times(np.linalg.inv(scale), [coefs[i] - mean[i] for i in range(size)])
        standard = [sum(factor[k][i] * gaps[k] for k in range(i, size)) for i in range(size)]
        terms = (api.xp.log(factor[i][i]) - standard[i] ** 2 / 2 for i in range(size))
        api.factor(f"{name}_prior", sum(terms).sum())
    else:
        gaps = _colour(factor, scale, api.normal(f"{name}_standard", 0.0, 1.0, shape))
        coefs = [mean[i] + gaps[i] for i in range(size)]
    api.keep(name, api.xp.stack(coefs, axis=-1))
    return coefs


def group_coefs(api, rows, priors, centred, name="Sigma"):
    mean = api.normal("mu_beta", 0.0, priors["sigma_beta"], (len(rows.design.coefs),))
    return normal_tier(api, "beta", mean, bartlett(api, name, priors), rows, priors, centred)


def log_rates(coefs, design, unit, used=slice(None)):
    columns = zip(design.X[used].T, coefs, strict=True)
    return design.offset[used] + sum(column * each[unit[used]] for column, each in columns)


def ztp(api, rows, priors, centred):
    log_rate = log_rates(group_coefs(api, rows, priors, centred), rows.design, rows.design.group)
    terms = rows.total * log_rate + rows.copies * log_truncated_zero(api, -api.xp.exp(log_rate))
    api.factor("counts", terms.sum())


def ztnb(api, rows, priors, centred):
    log_rate = log_rates(group_coefs(api, rows, priors, centred), rows.design, rows.design.group)
    alpha = api.gamma("alpha", priors["a"], priors["b"], ())
    found, log_zero = negative_binomial(api, rows.data.y, alpha, rows.total, log_rate)
    api.factor("counts", found + (rows.copies * log_truncated_zero(api, log_zero)).sum())


def zip_nested(api, rows, priors, centred):
    xp, design, positive, zero = api.xp, rows.design, rows.positive, rows.zero
    parent, unit = design.group_of_subgroup, design.subgroup
    mean = [each[parent] for each in group_coefs(api, rows, priors, centred, "Sigma_beta")]
    factor = [
        [each[parent] for each in row] for row in bartlett(api, "Sigma_alpha", priors, (len(design.groups),))
    ]
    alpha = normal_tier(api, "alpha", mean, factor, rows, priors, centred)
    p = api.beta("p", priors["p_a"], priors["p_b"], (len(parent),))
    at_positive, at_zero = (log_rates(alpha, design, unit, used) for used in (positive, zero))
    positives, share = np.bincount(unit[positive], rows.copies[positive], len(parent)), p[unit[zero]]
    api.factor("positives", (positives * xp.log(p)).sum())
    api.factor(
        "counts", (rows.total[positive] * at_positive - rows.copies[positive] * xp.exp(at_positive)).sum()
    )
    api.factor("zeros", (rows.copies[zero] * xp.log(1 - share + share * xp.exp(-xp.exp(at_zero)))).sum())


def poisson_glmm(api, rows, priors, centred):
    xp, design, precision = api.xp, rows.design, np.linalg.inv(priors["R"])
    theta = api.keep(
        "theta", xp.dot(whitening(design.X, precision), api.flat("theta_free", (len(precision),)))
    )
    api.factor("theta_prior", -(xp.dot(precision, theta - priors["a"]) * (theta - priors["a"])).sum() / 2)

    def add_effects(name, sd_name, mean, units):
        drawn = api.gamma(f"{sd_name}_precision", priors["precision_shape"], priors["precision_rate"], ())
        sd = api.keep(sd_name, drawn**-0.5)
        if centred:
            total = api.normal(f"{name}_total", mean, sd, (units,))
        else:
            total = mean + sd * api.normal(f"{name}_standard", 0.0, 1.0, (units,))
        api.keep(name, total - mean)
        return total

    # Centring a group's effect on its mean linear predictor unties it from theta.
    group_X = np.array([np.bincount(design.group, column) for column in design.X.T]).T
    group_X /= np.bincount(design.group)[:, None]
    by_group = add_effects("beta", "sigma1", xp.dot(group_X, theta), len(group_X))
    within = xp.dot(design.X - group_X[design.group], theta) + design.offset
    log_rate = add_effects("gamma", "sigma2", by_group[design.group] + within, design.rows)
    api.factor("counts", (rows.total * log_rate - xp.exp(log_rate)).sum())


MODELS = {function.__name__: function for function in (ztp, ztnb, zip_nested, poisson_glmm)}
