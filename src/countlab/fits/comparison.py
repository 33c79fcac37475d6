"""Several fits of the same counts are ranked by AIC, or by leave-one-out cross-validation (LOO)."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations, permutations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from countlab.data import CountData, Design, Floats, Ints
from countlab.errors import InputError
from countlab.estimators.nodes import can_use_quadrature
from countlab.fits.estimated import Estimated
from countlab.fits.fitted import Fitted
from countlab.fits.labels import first_few
from countlab.fits.trees import row_labels
from countlab.formula.planning import all_vary

_WORST_K = 0.7  # Past this Pareto k, a row's importance weights cannot be trusted.
_TOLERANCE = 1e-8  # A column of length 1 lies in a span if less than this is left of it.


class _Loo(NamedTuple):
    """These are one fit's results for each row. The `penalty` is how much leaving the row out costs it."""

    elpd: Floats
    penalty: Floats
    doubtful: Floats


class _Runs(NamedTuple):
    """These runs of observations each lie within one row of every data set. `rows` has those rows."""

    lengths: Ints
    rows: list[Ints]


class _Grouping(NamedTuple):
    """A grouping gives each row's level, and the columns whose coefficients vary between the levels."""

    name: str
    level: Ints
    varying: Floats


def check_same_data(data: Mapping[str, CountData]) -> None:
    """Refuse fits that are not of the same counts in the same rows."""
    (first, one), *others = data.items()
    for name, other in others:
        sizes = one.design.observations, other.design.observations
        if sizes[0] != sizes[1]:
            fault = f"have {sizes[0]:,} and {sizes[1]:,} rows. Look for rows that only one of them dropped."
        elif not _agree(one.design, one.y, other.design, other.y):
            fault = "are of different counts, or of rows in another order."
        elif not _same_rows(one.design, other.design):
            fault = "are of different rows."
        else:
            continue
        raise InputError(f"The fits '{first}' and '{name}' cannot be compared: they {fault}")


def _common_runs(designs: Sequence[Design]) -> _Runs:
    """Line up designs of one sample size, though some may have frequencies where others repeat their rows."""
    ends = [np.cumsum(design.counted(np.ones(design.rows, dtype=np.int64))) for design in designs]
    common = np.unique(np.concatenate(ends))
    return _Runs(np.diff(common, prepend=0), [each.searchsorted(common) for each in ends])


def _agree(one: Design, values: Ints, other: Design, other_values: Ints) -> bool:
    """Say whether every observation has the same value in two designs, given the values of their rows."""
    rows, other_rows = _common_runs([one, other]).rows
    return np.array_equal(values[rows], other_values[other_rows])


def _same_rows(one: Design, other: Design) -> bool:
    """Say whether the trials agree, and the rows' labels in the form in which a saved fit keeps them."""
    if (
        one.trials is not None
        and other.trials is not None
        and not _agree(one, one.trials, other, other.trials)
    ):
        return False
    if one.index is None or other.index is None or one.rows != other.rows:
        return True
    return pd.Index(row_labels(one)).equals(pd.Index(row_labels(other)))


def by_aic(fits: Mapping[str, Estimated]) -> pd.DataFrame:
    """Rank maximum-likelihood fits."""
    estimates = {name: fit.estimates for name, fit in _integrated_alike(fits).items()}
    rows = next(iter(fits.values())).data.design.observations
    if stalled := [f"'{name}'" for name, each in estimates.items() if each.stalled]:
        raise InputError(
            f"The search did not reach a maximum of the likelihood for {first_few(stalled)}, and without one "
            "there is no AIC to rank. Simplify that model, leave it out, or compare posteriors."
        )
    table = pd.DataFrame(
        [(each.loglik, each.parameter_count, each.aic) for each in estimates.values()],
        list(estimates),
        ["loglik", "df", "aic"],
    )
    table["bic"] = table["df"] * np.log(rows) - 2 * table["loglik"]
    table["difference"] = table["aic"] - table["aic"].min()
    support = np.exp(-table["difference"] / 2)
    table["weight"] = support / support.sum()
    return table.sort_values("aic", kind="stable").rename_axis("fit")


def _integrated_alike(fits: Mapping[str, Estimated]) -> dict[str, Estimated]:
    """Return the fits, with any by Laplace's method made again by quadrature if another fit used that.

    Otherwise the error of Laplace's method would count as a difference between the models.
    """
    nodes = {name: fit.analysis.quadrature or 1 for name, fit in fits.items()}
    finest = max(nodes, key=lambda name: nodes[name])
    alike = dict(fits)
    for name, fit in fits.items():
        design = fit.data.design
        if nodes[finest] == 1 or nodes[name] > 1 or not any(part.terms for part in design.parts.values()):
            continue
        if not can_use_quadrature(design):
            raise InputError(
                f"The likelihood of '{finest}' is by quadrature, and the group terms of '{name}' allow only "
                "Laplace's method, whose error would count as a difference between the models. Compare their "
                "posteriors, or fit both with quadrature=1 if Laplace's method is accurate enough."
            )
        analysis = replace(fit.analysis, quadrature=nodes[finest])
        alike[name] = Estimated.fit(analysis, fit.model, fit.data, fit.coding, fit.seed)
    return alike


def by_loo(traces: Mapping[str, Any], designs: Sequence[Design]) -> pd.DataFrame:
    """Rank posteriors, given their traces as ArviZ takes them, with each design's rows' log likelihood.

    A row with a frequency loses one of its copies at a time.
    """
    times, rows_of_fits = _common_runs(designs)
    found = {
        name: _Loo(*(each[rows] for each in _loo(trace)))
        for (name, trace), rows in zip(traces.items(), rows_of_fits, strict=True)
    }
    ranked = dict(sorted(found.items(), key=lambda item: -times @ item[1].elpd))
    _check_doubtful_rows(ranked, times)
    best = next(iter(ranked.values())).elpd
    rows = [
        (*_total(loo.elpd, times), *_total(best - loo.elpd, times), times @ loo.doubtful)
        for loo in ranked.values()
    ]
    columns = ["elpd", "se", "difference", "difference_se", "doubtful_rows"]
    return pd.DataFrame(rows, pd.Index(list(ranked), name="fit"), columns)


def _loo(trace: Any) -> _Loo:
    import arviz
    from scipy.special import logsumexp

    # Unless it is told the scale, ArviZ 0.x takes it from the user's settings.
    options: dict[str, Any] = {"scale": "log"} if arviz.__version__.startswith("0.") else {}
    with warnings.catch_warnings(action="ignore"):
        found: Any = arviz.loo(trace, pointwise=True, **options)
    elpd = np.asarray(found.elpd_i if hasattr(found, "elpd_i") else found.loo_i)
    draws = trace["log_likelihood"]["y"].values.reshape(-1, len(elpd))
    within_sample = logsumexp(draws, axis=0) - np.log(len(draws))
    return _Loo(elpd, within_sample - elpd, np.asarray(found.pareto_k) > _WORST_K)


def _total(pointwise: Floats, frequencies: Ints) -> tuple[float, float]:
    """Return a sum over rows that occur with these frequencies, and its standard error."""
    variance = np.cov(pointwise, fweights=frequencies)
    return float(frequencies @ pointwise), float(np.sqrt(frequencies.sum() * variance))


def _check_doubtful_rows(ranked: Mapping[str, _Loo], frequencies: Ints) -> None:
    """Refuse a ranking that the doubtful rows could reverse, if they matter more than its standard error.

    Importance sampling flatters such a row, so its true penalty is allowed to be three times the estimate.
    """
    for (name, ahead), (other, behind) in combinations(ranked.items(), 2):
        lead = ahead.elpd - behind.elpd
        possible_error = 2 * (frequencies * ahead.penalty)[ahead.doubtful].sum()
        if lead.any() and possible_error > max(_total(lead, frequencies)):
            raise InputError(
                f"Leave-one-out cross-validation cannot rank '{name}' and '{other}'. It cannot estimate "
                f"{frequencies @ ahead.doubtful:,} of the {frequencies.sum():,} rows under '{name}' (Pareto "
                f"k is over {_WORST_K}), and that could reverse the order. Fit with more draws, or compare "
                "by AIC with estimator='ml'."
            )


def check_rows_can_tell(fits: Mapping[str, Fitted]) -> None:
    """Refuse fits that differ in a term which the group effects of one of them can take up."""
    for (name, fitted), (other_name, other) in permutations(fits.items(), 2):
        for prefix, part in fitted.data.design.parts.items():
            if prefix not in other.data.design.parts:
                continue
            for grouping in _groupings(fitted, part):
                if absorbed := _absorbed_columns(part, other.data.design.parts[prefix], grouping):
                    raise InputError(
                        f"The fit '{name}' lacks {first_few(absorbed)} of '{other_name}', but its effects of "
                        f"{grouping.name} can take that up, as they do any term that is constant within the "
                        f"levels of {grouping.name}. Leaving out one row at a time can hardly see such a "
                        "term. Judge it by fit.tests(), or by AIC with estimator='ml'. To rank how well the "
                        "fits predict a new row of a known group, pass by='row' (--by row)."
                    )


def _groupings(fitted: Fitted, part: Design) -> Iterator[_Grouping]:
    """Yield the groupings of a part that keep their effects while one row is left out."""
    for term in part.terms:
        if term.serial:
            yield _Grouping(term.serial.by, term.serial.series[term.index], term.Z)
        if len(term.levels) < part.observations:
            yield _Grouping(term.factor, term.index, term.Z)
    for tier, column in fitted.coding.grouping.items():
        varying = part.X if all_vary(fitted.model) else np.ones((part.rows, 1))
        yield _Grouping(column, getattr(part, tier), varying)


def _absorbed_columns(part: Design, other: Design, grouping: _Grouping) -> list[str]:
    """Name the columns of `other` that `part` lacks, if its effects can stand in for any blend of them.

    It goes by what the columns span, so their names and coding do not matter.
    """
    names = np.array([*other.coefs, "the offset"])
    own = _unit_columns(part.X)
    others = _unit_columns(np.column_stack([other.X, other.offset - part.offset]))
    added = _beyond(own, others)
    added_within = _beyond(_within(grouping, own), _within(grouping, others))
    if _basis(added_within).shape[1] == _basis(added).shape[1]:
        return []
    lacking = np.linalg.norm(added, axis=0) > _TOLERANCE
    absorbed = lacking & (np.linalg.norm(added_within, axis=0) <= _TOLERANCE)
    return names[absorbed if absorbed.any() else lacking].tolist()


def _unit_columns(columns: Floats) -> Floats:
    lengths = np.linalg.norm(columns, axis=0)
    return columns / np.where(lengths > 0, lengths, 1)


def _basis(columns: Floats) -> Floats:
    """Return an orthonormal basis of the columns' span."""
    vectors, singular_values, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, singular_values > _TOLERANCE]


def _beyond(span: Floats, columns: Floats) -> Floats:
    """Return the columns' residuals from their regression on those of `span`."""
    basis = _basis(span)
    return columns - basis @ (basis.T @ columns)


def _within(grouping: _Grouping, columns: Floats) -> Floats:
    """Return the columns' residuals from a regression, in each level, on the columns that vary."""
    level, count = grouping.level, grouping.varying.shape[1]
    left = np.column_stack([_unit_columns(grouping.varying), columns])
    for k in range(count):
        direction = left[:, k].copy()
        squares = np.bincount(level, direction**2)
        squares[squares < _TOLERANCE**3] = np.inf
        for column in left.T[k + 1 :]:
            column -= direction * (np.bincount(level, direction * column) / squares)[level]
    return left[:, count:]
