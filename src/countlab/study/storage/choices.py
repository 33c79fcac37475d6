"""Some results need no fit of their own: the test of overdispersion, and a choice among other methods."""

from collections.abc import Sequence

import numpy as np

from countlab.data import Floats, Ints
from countlab.errors import InputError
from countlab.fits.labels import OVERDISPERSION, label_of_test, tested_by
from countlab.measures.performance import rejects
from countlab.measures.quantities import Scalar, find_label
from countlab.study.manifest import Method, Scenario
from countlab.study.storage.summaries import Summaries

CRITERIA = ("aic", "bic")
_ENOUGH_TO_TELL = 2  # A single fit may lack a figure by chance.
_OVERDISPERSION = label_of_test(OVERDISPERSION)


def with_overdispersion(summaries: Summaries, scenario: Scenario, method: Method) -> Summaries:
    """Add Pearson's test, if the study asks for it and the method has the chi-square."""
    if OVERDISPERSION not in scenario.terms or summaries.position(_OVERDISPERSION) is not None:
        return summaries
    if np.isnan(p := p_values(summaries, _OVERDISPERSION)).all():
        return summaries
    # Of any other model than the generating one, we cannot tell whether its variance is right.
    is_null = method.model == scenario.model and not method.formula
    return summaries.with_scalar(Scalar(_OVERDISPERSION, "", 0.0), p_value=p, truth=0 if is_null else np.nan)


def p_values(summaries: Summaries, label: str) -> Floats:
    """Return each fit's p-value in a test, or NaN where it has none."""
    position = summaries.position(label)
    if position is not None:
        return summaries.values["p_value"][:, position]
    if find_label(tested_by(label), [OVERDISPERSION]) is None:
        return np.full(len(summaries.fits["status"]), np.nan)
    from scipy.special import chdtrc  # It is slow to import, and seldom needed.

    df = summaries.fits["residual_df"]
    return np.where(summaries.fits["status"] == "failed", np.nan, chdtrc(df, summaries.fits["pearson"] * df))


def chosen_results(method: Method, candidates: Sequence[Summaries], interval: float) -> Summaries:
    """Return each replicate's results from the candidate that is chosen there.

    Among the facts of each fit, `chosen` names that candidate, and `cpu_seconds` is what the choice took.
    """
    chosen = _choose(method, candidates, interval)
    scalars = list({each.label: each for one in reversed(candidates) for each in one.scalars}.values())
    column = {scalar.label: k for k, scalar in enumerate(scalars)}
    first = candidates[0]
    values = {name: np.full((*each.shape[:-1], len(scalars)), np.nan) for name, each in first.values.items()}
    for k, candidate in enumerate(candidates):
        rows = np.flatnonzero(chosen == k)
        columns = np.array([column[each.label] for each in candidate.scalars], dtype=int)
        for name, array in candidate.values.items():
            values[name][..., rows[:, None], columns] = array[..., rows, :]

    def of_all(name: str) -> np.ndarray:
        return np.array([each.fits[name] for each in candidates])

    fits = {name: of_all(name)[chosen, np.arange(len(chosen))] for name in first.fits}
    is_needed = (np.arange(len(candidates))[:, None] <= chosen) | (method.by in CRITERIA)
    fits["cpu_seconds"] = (of_all("cpu_seconds") * is_needed).sum(axis=0)
    names = np.array(method.choose, dtype=object)[chosen]
    fits["chosen"] = np.where((of_all("status") == "failed").all(axis=0), "", names)
    return Summaries(scalars, first.intervals, values, fits)


def _choose(method: Method, candidates: Sequence[Summaries], interval: float) -> Ints:
    """Return the position of the chosen candidate in each replicate."""
    status = np.array([each.fits["status"] for each in candidates])
    if method.by in CRITERIA:
        criteria = _criteria(method, candidates, status == "failed")
        # Where no fit has the criterion, any that did not fail is still better than none.
        is_known = ~np.isnan(criteria)
        least = np.where(is_known, criteria, np.inf).argmin(axis=0)
        return np.where(is_known.any(axis=0), least, (status != "failed").argmax(axis=0))
    if method.by == "converged":
        last_finished = len(candidates) - 1 - (status[::-1] != "failed").argmax(axis=0)
        return np.where((status == "ok").any(axis=0), (status == "ok").argmax(axis=0), last_finished)
    tests = np.array([p_values(each, str(method.by)) for each in candidates[:-1]])
    _check_given(method, tests, status[:-1] == "failed")
    return rejects(tests, interval).cumprod(axis=0).sum(axis=0)


def _criteria(method: Method, candidates: Sequence[Summaries], failed: np.ndarray) -> Floats:
    """Return each candidate's AIC or BIC. Only its results can show whether a function has one."""
    found = np.array([each.fits[str(method.by)] for each in candidates], dtype=float)
    for k, candidate in enumerate(candidates):
        if (returned := candidate.position(str(method.by))) is not None:
            found[k] = np.where(np.isnan(found[k]), candidate.values["mean"][:, returned], found[k])
    found[failed] = np.nan
    _check_given(method, found, failed)
    marks = np.where(failed, np.nan, [each.fits["response"] for each in candidates])
    if (np.fmax.reduce(marks) > np.fmin.reduce(marks)).any():
        raise InputError(
            f"methods.{method.name}: the methods {', '.join(method.choose)} fit different responses or rows, "
            f"so their {str(method.by).upper()}s cannot be compared. Mend `choose`, which refits nothing."
        )
    return found


def _check_given(method: Method, figures: Floats, failed: np.ndarray) -> None:
    """Refuse a choice by something that one of the candidates never gives."""
    for name, own, has_failed in zip(method.choose, figures, failed, strict=False):
        if np.isnan(own).all() and np.count_nonzero(~has_failed) >= _ENOUGH_TO_TELL:
            raise InputError(
                f"methods.{method.name}.by: no fit of '{name}' gave {method.by}. Have its function return "
                "that, or mend `choose`, which refits nothing."
            )
