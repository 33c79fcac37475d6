"""The priors and the sampler work with far covariates centred. Results are in the user's own coding."""

from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from countlab.data import Design, Floats, Ints, Values, intercept_columns
from countlab.models.centring import Centred, centre, uncentred
from countlab.models.mixed.predictors import Placed, placed_terms

_LARGEST_CORRELATION = np.nextafter(1, 0)


class UncentredPriors(dict):
    """These are the prior settings of a trace that was stored when priors centred no covariate."""


class CentredPart(NamedTuple):
    """This holds all that the priors take from one part's rows. `offset` is the offset's mean."""

    fixed: Centred
    terms: list[Centred]
    intercepts: Ints
    offset: float


# Thousands of draws can share a design.
_PARTS: WeakKeyDictionary[Design, dict[tuple, CentredPart]] = WeakKeyDictionary()


def sds_set(priors: Values, design: Design, prefix: str) -> frozenset[str]:
    """Return the labels of the sds whose priors the user gives in their own units."""
    if f"{prefix}sigma" in priors:
        return frozenset(label for term in design.parts[prefix].terms for label in term.labels)
    return frozenset(priors.get(f"{prefix}sigma_each", ()))


def centred_part(priors: Values, design: Design, prefix: str) -> CentredPart:
    """Return one part as its priors see it."""
    own_sds = sds_set(priors, design, prefix)
    key = prefix, own_sds, isinstance(priors, UncentredPriors)
    known = _PARTS.setdefault(design, {})
    if key in known:
        return known[key]
    part, frequencies = design.parts[prefix], design.frequencies
    if isinstance(priors, UncentredPriors):
        fixed, terms = uncentred(part.X, frequencies), [uncentred(term.Z, frequencies) for term in part.terms]
    else:
        fixed, terms = centre(part.X, part.coefs, design.columns, frequencies), []
        for term in part.terms:
            centred = centre(term.Z, term.coefs, design.columns, frequencies)
            # A prior that the user sets on an sd is about that sd as it is reported.
            is_set = own_sds.intersection(np.array(term.labels)[centred.moved])
            terms.append(uncentred(term.Z, frequencies) if is_set else centred)
    known[key] = CentredPart(
        fixed, terms, intercept_columns(part.X), float(np.average(part.offset, 0, frequencies))
    )
    return known[key]


class CentredTerm(NamedTuple):
    """This is a group term with a far covariate, in the part with this `prefix`."""

    prefix: str
    placed: Placed
    weights: Floats


def centred_terms(priors: Values, design: Design) -> list[CentredTerm]:
    """Return the group terms that the priors centre."""
    return [
        CentredTerm(prefix, placed, centred.weights)
        for prefix, part in design.parts.items()
        if part.terms
        for placed, centred in zip(
            placed_terms(part), centred_part(priors, design, prefix).terms, strict=True
        )
        if centred.origins
    ]


def with_centred_terms(priors: Values, design: Design) -> Design:
    """Return the design with the far covariates of its group terms centred."""

    def centred(prefix: str) -> Design:
        part = design.parts[prefix]
        pairs = zip(part.terms, centred_part(priors, design, prefix).terms, strict=True)
        return replace(part, terms=tuple(replace(term, Z=each.X) for term, each in pairs))

    further = {prefix.removesuffix("_"): centred(prefix) for prefix in design.parts if prefix}
    return replace(centred(""), **further)  # type: ignore[arg-type]


def to_centred(values: Values, terms: list[CentredTerm]) -> Values:
    """Return one draw or several, with these terms' sds, correlations and effects as they are if centred."""
    for prefix, placed, weights in terms:
        values = _recode(values, prefix, placed, weights)
    return values


def from_centred(values: Values, terms: list[CentredTerm]) -> Values:
    """Return one draw or several of the centred terms, in the user's coding."""
    for prefix, placed, weights in terms:
        values = _recode(values, prefix, placed, np.linalg.inv(weights))
    return values


def _recode(values: Values, prefix: str, placed: Placed, matrix: Floats) -> Values:
    """Return the values that hold if each level's effects in one term are multiplied by `matrix`."""
    sigma, rho = (np.array(values[prefix + name], dtype=float) for name in ("sigma", "rho"))
    sds = sigma[..., placed.sigma]
    covariance = placed.correlation(values, prefix) * sds[..., :, None] * sds[..., None, :]
    covariance = np.einsum("ij,...jk,lk->...il", matrix, covariance, matrix)
    # Rounding can take a variance near 0 below it, and a correlation near 1 above it.
    sds = np.sqrt(np.maximum(np.einsum("...ii->...i", covariance), np.finfo(float).tiny))
    first, second = np.triu_indices(len(matrix), 1)
    correlations = covariance[..., first, second] / sds[..., first] / sds[..., second]
    sigma[..., placed.sigma] = sds
    rho[..., placed.rho] = np.clip(correlations, -_LARGEST_CORRELATION, _LARGEST_CORRELATION)
    recoded = {**values, f"{prefix}sigma": sigma, f"{prefix}rho": rho}
    if f"{prefix}u" in values:
        u = recoded[f"{prefix}u"] = np.array(values[f"{prefix}u"], dtype=float)
        effects = u[..., placed.u].reshape(*u.shape[:-1], len(matrix), len(placed.term.levels))
        u[..., placed.u] = np.einsum("ij,...jl->...il", matrix, effects).reshape(u[..., placed.u].shape)
    return recoded
