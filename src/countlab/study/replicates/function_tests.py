"""A function that gives draws, or estimates with a covariance, gets Wald's test of each term."""

from collections.abc import Mapping

import numpy as np

from countlab.data import Floats, Values
from countlab.estimators.points import Points
from countlab.estimators.terms import TermColumns
from countlab.estimators.wald import referred_to_f, wald_statistic
from countlab.study.plugins.outcome import Outcome
from countlab.study.replicates.recoded_matching import RecodedMatching, combine


def wald_tests(
    matching: RecodedMatching, outcome: Outcome, tested: Mapping[str, TermColumns]
) -> dict[str, float]:
    """Return the p-value of each generating term that the function's coefficients determine.

    They are first put into the generating formula's coding, so that no test depends on the function's.
    """
    if outcome.draws:
        rows = {name: draws.reshape(-1, *draws.shape[2:]) for name, draws in outcome.draws.items()}
        draws = _coefficients(matching, rows)
        returned = draws.mean(axis=0)
        factor = (draws - returned) / (len(draws) - 1) ** 0.5
    else:
        returned = Points.of_stack(_coefficients(matching, outcome.values)).estimate
        factor = _coefficients(matching, outcome.covariance_factor or {})
    returned_df = np.nan_to_num(_coefficients(matching, outcome.df or {})[0], nan=np.inf, posinf=np.inf)

    weights = _weights(matching, returned)
    b, factor = combine(weights, returned), combine(weights, factor)
    df = np.where(weights != 0, returned_df, np.inf).min(axis=1)
    is_known = np.isfinite(b + factor.sum(axis=0))
    found = {}
    for label, term in tested.items():
        if is_known[term.own].all():
            containing = [*term.containing, *_extra_containing(matching, term)]
            testable = TermColumns(term.own, [k for k in containing if is_known[k]])
            found[label] = referred_to_f(wald_statistic(b, factor, testable), testable, df).p_value
    return found


def _coefficients(matching: RecodedMatching, rows: Values) -> Floats:
    """Return rows of the coefficients that have true labels, and then of those in the function's design."""
    reported = matching.by_label.estimates(rows, 1)
    recoding = matching.recodings.get("")
    (size,) = matching.by_label.true["b"].shape
    found = np.full((max(map(len, rows.values()), default=1), size), np.nan)
    found = matching.by_label.on_truth(reported, 1).get("b", found)
    if recoding is None:
        return found
    own = matching.own(reported, 1) if reported else np.full((len(found), len(recoding.is_extra)), np.nan)
    return np.hstack([found, own])


def _weights(matching: RecodedMatching, returned: Floats) -> Floats:
    """Return the weights that turn `_coefficients` into the true ones, followed by the function's own."""
    weights = np.eye(len(returned))
    if recoding := matching.recodings.get(""):
        size = len(recoding.inverse)
        is_determined = ~np.isnan(combine(recoding.inverse, returned[size:]))
        for j in np.flatnonzero(is_determined):
            weights[j] = np.concatenate([np.zeros(size), recoding.inverse[j]])
    return weights


def _extra_containing(matching: RecodedMatching, term: TermColumns) -> list[int]:
    """Return the places of the interactions that the function adds to a generating term."""
    recoding = matching.recodings.get("")
    if recoding is None:
        return []
    return [len(recoding.inverse) + k for k in recoding.extra_containing(term.own[0])]
