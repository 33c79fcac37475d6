"""The formula models but for `compois`, for any design."""

import numpy as np

from benchmarks.peers.terms import log_truncated_zero, negative_binomial, whitening
from countlab.data import ZERO
from countlab.models.mixed.predictors import placed_terms
from countlab.models.mixed.priors import (
    coefficient_prior,
    dispersion_basis,
    partial_shapes,
    slope_prior,
)
from countlab.models.mixed.scale_priors import sd_priors


def fixed_coefs(api, design, priors, prefix):
    weights, mean, sd, _ = coefficient_prior(priors, design, prefix)
    standardise = weights / sd[:, None]
    basis = whitening(design.parts[prefix].X, standardise.T @ standardise)
    free = api.flat(f"{prefix}b_free", (len(sd),))
    api.factor(f"{prefix}b_prior", -(api.xp.dot(standardise @ basis, free) ** 2).sum() / 2)
    return api.keep(f"{prefix}b", np.linalg.solve(weights, mean) + api.xp.dot(basis, free))


def correlation_root(api, name, size, shape):
    """The rows of an LKJ matrix's Cholesky factor, from its partial correlations."""
    root, shapes = [[1.0]], partial_shapes(size, shape)
    for i in range(1, size):
        row, left = [], 1.0
        for j in range(i):
            partial = 2 * api.beta(f"{name}_{i}_{j}", shapes[j], shapes[j], ()) - 1
            row.append(partial * api.xp.sqrt(left))
            left = left * (1 - partial**2)
        root.append([*row, api.xp.sqrt(left)])
    return root


def group_effects(api, name, sigma, root, levels, centred):
    """One vector of effects for each of a term's coefficients."""
    size = len(root)
    if not centred:
        standard = api.normal(f"{name}_standard", 0.0, 1.0, (size, levels))
        return [sigma[i] * sum(root[i][k] * standard[k] for k in range(i + 1)) for i in range(size)]
    effects, standard, log_prior = api.flat(f"{name}_free", (size, levels)), [], 0.0
    for i in range(size):
        standard.append(
            (effects[i] / sigma[i] - sum(root[i][k] * standard[k] for k in range(i))) / root[i][i]
        )
        log_prior -= (standard[i] ** 2).sum() / 2 + levels * api.xp.log(sigma[i] * root[i][i])
    api.factor(f"{name}_prior", log_prior)
    return [effects[i] for i in range(size)]


def serial_effects(api, name, sigma, rho, serial, centred):
    """On a grid of every time and series, from which the levels are then picked."""
    xp, times = api.xp, serial.times - serial.times.min()
    shape, spread = (times.max() + 1, serial.series.max() + 1), api.xp.sqrt(1 - rho**2)
    if centred:
        grid = api.flat(f"{name}_free", shape)
        squares = (grid[0] ** 2).sum() + (((grid[1:] - rho * grid[:-1]) / spread) ** 2).sum()
        volume = shape[1] * (shape[0] * xp.log(sigma) + (shape[0] - 1) * xp.log(spread))
        api.factor(f"{name}_prior", -squares / (2 * sigma**2) - volume)
        return grid[times, serial.series]
    news = api.normal(f"{name}_standard", 0.0, 1.0, shape)
    steps = [news[0]]
    for k in range(1, shape[0]):
        steps.append(rho * steps[-1] + spread * news[k])
    return sigma * xp.stack(steps)[times, serial.series]


def dispersion(api, name, rows, priors):
    """`alpha` or `kappa`: one for all rows, or one each."""
    typical = api.exponential("dispersion_scale", np.array(1 / priors["dispersion_mean"])) ** -2
    if not (whole := rows.data.design.dispersion):
        return api.keep(name, typical)
    slopes = api.normal("dispersion_slopes", 0.0, sds := slope_prior(priors, rows.data.design).sd, sds.shape)
    b = api.xp.dot(dispersion_basis(whole), api.xp.concatenate([api.xp.stack([api.xp.log(typical)]), slopes]))
    return api.xp.exp(api.xp.dot(rows.design.dispersion.X, api.keep("dispersion_b", b)))


def row_by_row(api, name, rows, priors, linear):
    """The log likelihood of a plain model with trials, or of a negative binomial whose dispersion varies."""
    xp, lgamma, y, n = api.xp, api.lgamma, rows.total / rows.copies, rows.design.trials
    if name == "binomial":
        return y * linear - n * xp.logaddexp(0.0, linear)
    if name == "negbinomial":
        size = dispersion(api, "alpha", rows, priors)
        spread = xp.log1p(xp.exp(linear) / size)
        return lgamma(y + size) - lgamma(size) + y * (linear - xp.log(size)) - (y + size) * spread
    kappa = dispersion(api, "kappa", rows, priors)
    a, b = kappa / (1 + xp.exp(-linear)), kappa / (1 + xp.exp(linear))
    return lgamma(y + a) - lgamma(a) + lgamma(n - y + b) - lgamma(b) - lgamma(n + kappa) + lgamma(kappa)


def predictor(api, rows, priors, prefix, centred, used=slice(None)):
    """One part's parameters, and its linear predictor in the rows that are `used`."""
    whole, part = rows.data.design, rows.design.parts[prefix]
    found = api.xp.dot(part.X[used], fixed_coefs(api, whole, priors, prefix)) + part.offset[used]
    if not part.terms:
        return found
    rates = np.array([each.density.rate for each in sd_priors(priors, whole, prefix)])
    sigma, rho, u = api.exponential(f"{prefix}sigma", rates), [], []
    for number, placed in enumerate(placed_terms(part)):
        term, name, size = placed.term, f"{prefix}term{number}", len(placed.term.coefs)
        if term.serial:
            rho.append(2 * api.beta(f"{name}_rho", *[priors[f"{prefix}rho_shape"]] * 2, ()) - 1)
            u.append(serial_effects(api, name, sigma[placed.sigma][0], rho[-1], term.serial, centred))
            found += u[-1][term.index[used]]
            continue
        root = correlation_root(api, name, size, priors[f"{prefix}rho_shape"])
        effects = group_effects(api, name, sigma[placed.sigma], root, len(term.levels), centred)
        found += sum(
            each[term.index[used]] * column for each, column in zip(effects, term.Z[used].T, strict=True)
        )
        pairs = zip(*np.triu_indices(size, 1), strict=True)
        rho += [sum(root[i][k] * root[j][k] for k in range(i + 1)) for i, j in pairs]
        u += effects
    api.keep(f"{prefix}u", api.xp.concatenate(u))
    if rho:
        api.keep(f"{prefix}rho", api.xp.stack(rho))
    return found


def distribution(api, name, rows, priors, log_mean, used):
    """As `negative_binomial`, for any of the three."""
    xp, total, positive = api.xp, rows.total[used], rows.positive
    if name.endswith("poisson"):
        return (total * log_mean).sum(), -xp.exp(log_mean)
    scale = api.exponential("dispersion_scale", np.array(1 / priors["dispersion_mean"]))
    if name.endswith("negbinomial"):
        return negative_binomial(api, rows.data.y, api.keep("alpha", scale**-2), total, log_mean)
    phi = api.keep("phi", scale**2)
    size, copies = xp.exp(log_mean) / phi, rows.copies[positive]
    choices = api.lgamma(total[positive] / copies + size[positive]) - api.lgamma(size[positive])
    return (copies * choices).sum() + total.sum() * (xp.log(phi) - xp.log1p(phi)), -size * xp.log1p(phi)


def state(api, name, rows, priors, centred):
    xp, copies, positive, zero = api.xp, rows.copies, rows.positive, rows.zero
    truncated = name.startswith(("truncated", "hurdle"))
    used = positive if truncated else slice(None)
    log_mean = predictor(api, rows, priors, "", centred, used)
    if rows.design.trials is not None or rows.design.dispersion:
        return api.factor("counts", (copies * row_by_row(api, name, rows, priors, log_mean)).sum())
    found, log_zero = distribution(api, name, rows, priors, log_mean, used)
    if truncated:
        log_zero = log_truncated_zero(api, log_zero)
    if rows.design.zero:
        log_odds = predictor(api, rows, priors, ZERO, centred)
        zeros = log_odds[zero] if truncated else xp.logaddexp(log_odds[zero], log_zero[zero])
        found += (copies[zero] * zeros).sum() - (copies * xp.logaddexp(0.0, log_odds)).sum()
        copies, log_zero = copies[positive], log_zero[positive]
    return api.factor("counts", found + (copies * log_zero).sum())
