"""The priors of a formula model look at the covariates and offsets, and never at the counts."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.random import Generator

from countlab.data import DISPERSION, ZERO, Design, Floats, Ints, Values, intercept_columns
from countlab.models.interface import Prior
from countlab.models.mixed.distributions import Dispersion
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


def spans(X: Floats) -> Floats:
    """Return each column's span.

    That is 1 if it is constant, its range if it has two values, and otherwise twice its sd.
    """
    low, high = X.min(axis=0), X.max(axis=0)
    two_valued = ((low == X) | (high == X)).all(axis=0)
    return np.where(low == high, 1.0, np.where(two_valued, high - low, 2 * X.std(axis=0)))


class _Scales(NamedTuple):
    """This holds all that the priors take from one part's rows."""

    spans: Floats
    means: Floats
    intercepts: Ints
    offset: float
    term_spans: list[Floats]


_SCALES: WeakKeyDictionary[Design, _Scales] = WeakKeyDictionary()  # Thousands of draws can share a design.


def _scales(part: Design) -> _Scales:
    if part not in _SCALES:
        X, term_spans = part.X, [spans(term.Z) for term in part.terms]
        _SCALES[part] = _Scales(
            spans(X), X.mean(axis=0), intercept_columns(X), part.offset.mean(), term_spans
        )
    return _SCALES[part]


def dispersion_basis(part: Design) -> Floats:
    """Return the matrix that gives `dispersion_b` from the log dispersion at the mean row and the slopes."""
    scales, identity = _scales(part), np.eye(len(part.coefs))
    constant = identity[scales.intercepts].sum(axis=0)
    slopes = np.delete(identity - np.outer(constant, scales.means), scales.intercepts[0], axis=1)
    return np.column_stack([constant, slopes])


def fitted_parts(design: Design) -> dict[str, Design]:
    """Return the parts as the fits have them, where the dispersion's has only its centred slopes."""
    if not (part := design.dispersion):
        return design.parts
    slopes = part.X @ dispersion_basis(part)[:, 1:]
    return design.parts | {DISPERSION: Design(slopes, part.offset, part.coefs[1:])}


def slope_sds(priors: Values, part: Design) -> Floats:
    """Return the sds of the priors on the slopes of the log dispersion."""
    return priors[f"{DISPERSION}b_sd"] / np.delete(_scales(part).spans, _scales(part).intercepts[0])


class CoefficientPrior(NamedTuple):
    """Under this prior, the entries of `weights @ b` are independent normals."""

    weights: Floats
    mean: Floats
    sd: Floats


def coefficient_prior(priors: Values, part: Design, prefix: str) -> CoefficientPrior:
    size, scales = len(part.coefs), _scales(part)
    weights = np.eye(size)
    mean = np.zeros(size)
    sd = priors[f"{prefix}b_sd"] / scales.spans
    intercepts, others = scales.intercepts, scales.means.copy()
    others[intercepts] = 0
    weights[intercepts] += others
    mean[intercepts] = priors[f"{prefix}intercept_mean"] - scales.offset
    sd[intercepts] = priors[f"{prefix}intercept_sd"]
    for label, given in priors[f"{prefix}b_each"].items():
        k = part.coefs.index(label)
        weights[k] = np.arange(size) == k
        mean[k], sd[k] = given["mean"], given["sd"]
    return CoefficientPrior(weights, mean, sd)


def coefficient_keys(priors: Values, part: Design, prefix: str) -> list[str]:
    """Return, for each coefficient, the key of the setting that gives its prior's sd."""
    keys = []
    for k, label in enumerate(part.coefs):
        if label in priors[f"{prefix}b_each"]:
            keys.append(f"{prefix}b_each")
        elif k in _scales(part).intercepts:
            keys.append(f"{prefix}intercept_sd")
        else:
            keys.append(f"{prefix}b_sd")
    return keys


def sigma_keys(priors: Values, part: Design, prefix: str) -> list[str]:
    """Return, for each sd, the key of the setting that gives its prior's mean."""
    each = priors[f"{prefix}sigma_each"]
    return [prefix + ("sigma_each" if label in each else "sigma_mean") for label in part.coords["term"]]


def sigma_means(priors: Values, part: Design, prefix: str) -> Floats:
    """Return the mean of each sd's exponential prior, in its own units."""
    means = priors[f"{prefix}sigma_mean"] / np.concatenate(_scales(part).term_spans)
    for label, given in priors[f"{prefix}sigma_each"].items():
        means[part.coords["term"].index(label)] = given["mean"]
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
        weights, mean, sd = coefficient_prior(priors, part, prefix)
        values[f"{prefix}b"] = np.linalg.solve(weights, rng.normal(mean, sd))
        if part.terms:
            values[f"{prefix}sigma"] = rng.exponential(sigma_means(priors, part, prefix))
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
            slopes = rng.normal(0, slope_sds(priors, varying))
            values[f"{DISPERSION}b"] = dispersion_basis(varying) @ np.append(np.log(drawn), slopes)
        else:
            values[dispersion.name] = np.array(drawn)
    return values


def log_prior(
    dispersion: Dispersion | None, draws: Values, priors: Values, design: Design
) -> dict[str, Floats]:
    terms: list[tuple[str, Floats]] = []
    for prefix, part in _regressions(design):
        weights, mean, sd = coefficient_prior(priors, part, prefix)
        normals = -np.square((draws[f"{prefix}b"] @ weights.T - mean) / sd) / 2
        terms += zip(coefficient_keys(priors, part, prefix), normals.T, strict=True)
        if part.terms:
            exponentials = -draws[f"{prefix}sigma"] / sigma_means(priors, part, prefix)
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
            terms.append(
                (f"{DISPERSION}b_sd", -np.square(centred[:, 1:] / slope_sds(priors, varying)).sum(axis=1) / 2)
            )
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
