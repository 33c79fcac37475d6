"""These rules say where Laplace's method is poor, and how many nodes of quadrature then replace it.

Laplace's method errs in each group by about 1 / (1 + information). Those errors have one sign, whereas a
standard error falls with the square root of the number of groups. `docs/maximum-likelihood.md` has the
simulation that sets the thresholds.
"""

import math

import numpy as np

from countlab.data import ZERO, CountData, Design, Floats, GroupTerm
from countlab.estimators.options import MOST_NODES
from countlab.models.mixed.family import Family

_USUAL_NODES = 25
_MANY_EMPTY = 0.4  # A large sd leaves over this share of the groups without information.
# At these error indices, an estimate can be off by a tenth and by a fifth of its standard error.
_NOTICEABLE, _POOR = 2.0, 4.0
_TINY = 0.59  # Binary rows in threes have a mean error of 0.6 or more, and are poor however few the groups.


def can_use_quadrature(design: Design) -> bool:
    """Say whether the model has just one group term, with one coefficient and independent levels."""
    terms = [term for part in design.parts.values() for term in part.terms]
    return len(terms) == 1 and len(terms[0].coefs) == 1 and not terms[0].serial


def default_nodes(family: Family, data: CountData) -> int:
    """Return the number of nodes that a fit uses unasked, which is 1 for Laplace's method."""
    if not can_use_quadrature(data.design):
        return 1
    (information,) = _information_by_term(family, data)
    if _error_index(family, information) <= _NOTICEABLE:
        return 1
    return MOST_NODES if np.mean(information == 0) > _MANY_EMPTY else _USUAL_NODES


def laplace_is_poor(family: Family, data: CountData) -> bool:
    """Say whether some group term has so little information that Laplace's estimates may mislead."""
    return any(_error_index(family, each) > _POOR for each in _information_by_term(family, data))


def _error_index(family: Family, information: Floats) -> float:
    """Return a number that grows with the error of Laplace's estimates, in their standard errors."""
    if not len(information):
        return 0.0
    mean_error = float((1 / (1 + information)).sum()) / len(information)
    if mean_error > _TINY:
        return math.inf
    index = mean_error * math.sqrt(len(information))
    # A zero that either part may explain makes the integrand far from normal.
    return 2 * index if _is_inflated(family) else index


def _is_inflated(family: Family) -> bool:
    return bool(family.form.zero) and not family.form.truncated


def _information_by_term(family: Family, data: CountData) -> list[Floats]:
    return [
        _information(family, data, prefix, term)
        for prefix, part in data.design.parts.items()
        for term in part.terms
    ]


def _information(family: Family, data: CountData, prefix: str, term: GroupTerm) -> Floats:
    """Return roughly the Fisher information on each group's predictor, at the group's own mean.

    Groups in which the term bears on no row are left out, since their integrals are exact.
    """
    y, index, trials, frequencies = data.y, term.index, data.design.trials, data.design.frequencies
    if prefix == ZERO:
        y, trials = y == 0, np.ones(len(y))
    elif family.form.truncated:  # The first event is certain, and so tells nothing.
        y = y - 1
        trials = None if trials is None else trials - 1
    if "1" not in term.coefs or (family.form.truncated and prefix != ZERO):
        bears = term.Z.any(axis=1) & (y >= 0)
        y, index = y[bears], index[bears]
        trials = None if trials is None else trials[bears]
        frequencies = None if frequencies is None else frequencies[bears]
    if frequencies is not None:
        y = y * frequencies
        trials = None if trials is None else trials * frequencies

    rows = np.bincount(index, frequencies)
    information: Floats = np.bincount(index, y)
    if trials is None:
        used = rows > 0
    else:
        all_trials = np.bincount(index, trials)
        information = information * (all_trials - information) / np.maximum(all_trials, 1)
        used = all_trials > 0
    if family.distribution.dispersion or _is_inflated(family):
        # Either kind of overdispersion limits what one row can tell, however large its mean is.
        information = np.minimum(information, rows)
    return information[used]
