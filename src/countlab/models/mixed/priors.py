"""The priors of a formula model look at the covariates and offsets, and never at the counts."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from countlab.data import DISPERSION, ZERO, Design, Floats, Ints, Values, intercept_columns
from countlab.models.interface import Prior
from countlab.models.mixed.distributions import Dispersion
from countlab.models.mixed.origins import centred_part, centred_terms, from_centred, to_centred
from countlab.models.mixed.predictors import placed_terms
from countlab.models.structure import Predictor


def settings(predictor: Predictor, coefs: tuple[str, ...], sds: tuple[str, ...]) -> tuple[Prior, ...]:
    """Return one part's prior settings, given the labels that can be set one by one."""
    prefix, scale = predictor.prefix, f"log {predictor.scale}"
    b, sigma, rho = ((prefix + name,) for name in ("b", "sigma", "rho"))
    if prefix == DISPERSION:
        return (Prior(f"{prefix}b_sd", 1, f"sd of each slope of {scale}, times its span", parameters=b),)
    intercept_sd: float
    if prefix == ZERO:
        intercept_sd = 2
    elif predictor.link == "logit":
        intercept_sd = 2.5
    else:
        intercept_sd = 5
    return (
        Prior(f"{prefix}intercept_mean", 0, f"mean of the normal prior on the average {scale}", "real", b),
        Prior(f"{prefix}intercept_sd", intercept_sd, "sd of that prior", parameters=b),
        Prior(f"{prefix}b_sd", 2.5, "sd of each other coefficient, times its column's span", parameters=b),
        Prior(
            f"{prefix}b_each",
            None,
            "one coefficient's prior in its own units: {LABEL: {mean: 0, sd: 0.3}}",
            "each",
            b,
            labels=coefs,
            fields={"mean": "real", "sd": "positive"},
        ),
        Prior(
            f"{prefix}sigma_mean", 1, "exponential prior's mean for each sd times its span", parameters=sigma
        ),
        Prior(
            f"{prefix}sigma_each",
            None,
            "one sd's prior in its own units: {LABEL: {mean: 0.2}}",
            "each",
            sigma,
            labels=sds,
            fields={"mean": "positive"},
        ),
        Prior(f"{prefix}rho_shape", 2, "shape of the LKJ prior on each term's correlations", parameters=rho),
    )


def dispersion_setting(dispersion: Dispersion) -> Prior:
    prior = "sd of the normal" if dispersion.lognormal else "mean of the exponential"
    bears_on = dispersion.name, f"{DISPERSION}b"
    return Prior(
        dispersion.prior_key, dispersion.prior, f"{prior} prior on {dispersion.scale}", parameters=bears_on
    )


def dispersion_basis(part: Design) -> Floats:
    """Return the matrix that gives `dispersion_b` from the log dispersion at the mean row and the slopes."""
    return _basis(np.average(part.X, 0, part.frequencies), intercept_columns(part.X))


def _basis(means: Floats, intercepts: Ints) -> Floats:
    identity = np.eye(len(means))
    constant = identity[intercepts].sum(axis=0)
    slopes = np.delete(identity - np.outer(constant, means), intercepts[0], axis=1)
    return np.column_stack([constant, slopes])


def fitted_parts(design: Design) -> dict[str, Design]:
    """Return the parts as the fits have them, where the dispersion's has only its centred slopes."""
    if not (part := design.dispersion):
        return design.parts
    slopes = part.X @ dispersion_basis(part)[:, 1:]
    return design.parts | {
        DISPERSION: Design(slopes, part.offset, part.coefs[1:], frequencies=part.frequencies)
    }


class CoefficientPrior(NamedTuple):
    """Under this prior, the entries of `weights @ b` are independent normals."""

    weights: Floats
    mean: Floats
    sd: Floats


def slope_prior(priors: Values, design: Design) -> CoefficientPrior:
    """Return the prior on the slopes of the log dispersion."""
    fixed, _, intercepts, _ = centred_part(priors, design, DISPERSION)
    sd = priors[f"{DISPERSION}b_sd"] / np.delete(fixed.spans, intercepts[0])
    weights = np.eye(len(sd))
    if fixed.origins:
        centred = fixed.weights @ dispersion_basis(design.parts[DISPERSION])
        weights = np.linalg.solve(_basis(fixed.means, intercepts), centred)[1:, 1:]
    return CoefficientPrior(weights, np.zeros(len(sd)), sd)


def coefficient_prior(priors: Values, design: Design, prefix: str) -> CoefficientPrior:
    """Return the prior on the fixed coefficients of the count part or the zero part."""
    part = design.parts[prefix]
    fixed, _, intercepts, offset = centred_part(priors, design, prefix)
    size = len(part.coefs)
    weights = fixed.weights.copy()
    mean = np.zeros(size)
    sd = priors[f"{prefix}b_sd"] / fixed.spans
    others = fixed.means.copy()
    others[intercepts] = 0
    weights[intercepts] += others @ fixed.weights
    mean[intercepts] = priors[f"{prefix}intercept_mean"] - offset
    sd[intercepts] = priors[f"{prefix}intercept_sd"]
    for label, given in priors[f"{prefix}b_each"].items():
        k = part.coefs.index(label)
        weights[k] = np.arange(size) == k
        mean[k], sd[k] = given["mean"], given["sd"]
    return CoefficientPrior(weights, mean, sd)


def coefficient_keys(priors: Values, design: Design, prefix: str) -> list[str]:
    """Return, for each coefficient, the key of the setting that gives its prior's sd."""
    keys = []
    for k, label in enumerate(design.parts[prefix].coefs):
        if label in priors[f"{prefix}b_each"]:
            keys.append(f"{prefix}b_each")
        elif k in centred_part(priors, design, prefix).intercepts:
            keys.append(f"{prefix}intercept_sd")
        else:
            keys.append(f"{prefix}b_sd")
    return keys


def sigma_keys(priors: Values, part: Design, prefix: str) -> list[str]:
    """Return, for each sd, the key of the setting that gives its prior's mean."""
    each = priors[f"{prefix}sigma_each"]
    return [prefix + ("sigma_each" if label in each else "sigma_mean") for label in part.coords["term"]]


def sigma_means(priors: Values, design: Design, prefix: str) -> Floats:
    """Return the mean of each sd's exponential prior, in its own units and with far covariates centred."""
    spans = [term.spans for term in centred_part(priors, design, prefix).terms]
    means = priors[f"{prefix}sigma_mean"] / np.concatenate(spans)
    for label, given in priors[f"{prefix}sigma_each"].items():
        means[design.parts[prefix].coords["term"].index(label)] = given["mean"]
    return means


def partial_shapes(size: int, shape: float) -> Floats:
    """Return the shapes a of the partial correlations under an LKJ prior.

    Those in column j are independent, and Beta(a[j], a[j]) on -1 to 1.
    """
    return shape + (size - 2 - np.arange(size)) / 2


def draw_correlations(size: int, shape: float, rng: Generator) -> Floats:
    """Draw LKJ correlations in the order of `rho`, by the C-vine of Lewandowski, Kurowicka and Joe (2009)."""
    shapes, cholesky = partial_shapes(size, shape), np.eye(size)
    for row in range(1, size):
        partials = 2 * rng.beta(shapes[:row], shapes[:row]) - 1
        cholesky[row, : row + 1] = np.append(partials, 1) * np.sqrt(np.cumprod([1, *(1 - partials**2)]))
    return (cholesky @ cholesky.T)[np.triu_indices(size, 1)]


def _regressions(design: Design) -> list[tuple[str, Design]]:
    """Return the count part and any zero part, each with its prefix."""
    return [(prefix, part) for prefix, part in design.parts.items() if prefix != DISPERSION]


def draw_prior(dispersion: Dispersion | None, priors: Values, design: Design, rng: Generator) -> Values:
    values = {}
    for prefix, part in _regressions(design):
        weights, mean, sd = coefficient_prior(priors, design, prefix)
        values[f"{prefix}b"] = np.linalg.solve(weights, rng.normal(mean, sd))
        if part.terms:
            values[f"{prefix}sigma"] = rng.exponential(sigma_means(priors, design, prefix))
        if sizes := [term.correlated for term in part.terms if term.correlated > 1]:
            pairs = [draw_correlations(size, priors[f"{prefix}rho_shape"], rng) for size in sizes]
            values[f"{prefix}rho"] = np.concatenate(pairs)
    if dispersion:
        setting = priors[dispersion.prior_key]
        drawn = (
            rng.lognormal(0, setting)
            if dispersion.lognormal
            else rng.exponential(setting) ** dispersion.power
        )
        if varying := design.dispersion:
            weights, mean, sd = slope_prior(priors, design)
            slopes = np.linalg.solve(weights, rng.normal(mean, sd))
            values[f"{DISPERSION}b"] = dispersion_basis(varying) @ np.append(np.log(drawn), slopes)
        else:
            values[dispersion.name] = np.array(drawn)
    return from_centred(values, centred_terms(priors, design))


def log_prior(
    dispersion: Dispersion | None, draws: Values, priors: Values, design: Design
) -> dict[str, Floats]:
    """Return each prior's log density by its key, in the coordinates in which that prior is stated."""
    draws = to_centred(draws, centred_terms(priors, design))
    terms: list[tuple[str, Floats]] = []
    for prefix, part in _regressions(design):
        weights, mean, sd = coefficient_prior(priors, design, prefix)
        normals = -np.square((draws[f"{prefix}b"] @ weights.T - mean) / sd) / 2
        terms += zip(coefficient_keys(priors, design, prefix), normals.T, strict=True)
        if part.terms:
            exponentials = -draws[f"{prefix}sigma"] / sigma_means(priors, design, prefix)
            terms += zip(sigma_keys(priors, part, prefix), exponentials.T, strict=True)
        key = f"{prefix}rho_shape"
        terms += [
            (key, (priors[key] - 1) * np.linalg.slogdet(placed.correlation(draws, prefix))[1])
            for placed in placed_terms(part)
            if placed.term.correlated > 1
        ]
    if dispersion:
        if varying := design.dispersion:
            centred = np.linalg.solve(dispersion_basis(varying), draws[f"{DISPERSION}b"].T).T
            weights, _, sd = slope_prior(priors, design)
            terms.append((f"{DISPERSION}b_sd", -np.square(centred[:, 1:] @ weights.T / sd).sum(axis=1) / 2))
        log_dispersion = centred[:, 0] if varying else np.log(draws[dispersion.name])
        setting = priors[dispersion.prior_key]
        if dispersion.lognormal:
            penalty = (log_dispersion / setting) ** 2 / 2
        else:
            penalty = np.exp(log_dispersion / dispersion.power) / setting
        terms.append((dispersion.prior_key, -penalty))
    totals: dict[str, Floats] = {}
    for key, term in terms:
        totals[key] = totals.get(key, 0) + term
    return totals
