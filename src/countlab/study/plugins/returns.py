"""Read what a user's function returns, as draws or as point estimates, and any tests."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from countlab.data import DISPERSION, ZERO, Floats
from countlab.errors import CountlabWarning, InputError, suggest
from countlab.estimators.points import POINT_FIELDS, Points
from countlab.fits.labels import is_test
from countlab.study.plugins.layouts import (
    Labelled,
    arrange_draws,
    arrange_estimate,
    is_labelled_vector,
    refuse_repeats,
    split_chains,
    text_labels,
    with_chain_and_draw,
)
from countlab.study.plugins.outcome import IGNORED, Outcome

_FEWEST_DRAWS = 4
_POINT_FORM = "{'name': {'estimate': ..., 'se': ...}}"
_COEFFICIENTS = ("b", f"{ZERO}b", f"{DISPERSION}b")
_DIVERGENCE_FLAGS = ("diverging", "divergent__")  # These are ArviZ's name and Stan's.


def read_result(result: Any, data: pd.DataFrame) -> Outcome:
    """Read a result. A form that we do not know raises `InputError`, as does an estimate that is NaN."""
    named = {name: _as_fields(value) for name, value in _by_name(result).items()}
    tests = {
        str(name): _p_value(name, named.pop(name)) for name in list(named) if _is_test(name, named[name])
    }
    flags = [_numbers(name, named.pop(name)) for name in _DIVERGENCE_FLAGS if name in named]
    # Stan ends the names of its sampler's statistics with two underscores.
    named = {str(name): value for name, value in named.items() if not str(name).endswith("__")}
    covariance = named.pop("covariance") if _has_covariance(named) else None
    outcome = _estimates(named, data) if named or not tests else Outcome(points={})
    factor = None if covariance is None else _covariance_factor(covariance, outcome)
    divergences = np.count_nonzero(flags[0]) if flags else 0
    return replace(outcome, tests=tests, covariance_factor=factor, divergences=int(divergences))


def _as_fields(value: Any) -> Any:
    """Turn a series such as R's `c(estimate = 1, se = 2)` into the mapping that it stands for."""
    if isinstance(value, pd.Series) and {"estimate", "p_value"} & set(value.index):
        refuse_repeats(value.index)
        return value.to_dict()
    return value


def _is_test(name: Any, value: Any) -> bool:
    return is_test(str(name)) and isinstance(value, Mapping) and "p_value" in value


def _p_value(name: Any, fields: Mapping[str, Any]) -> float:
    _ignore(
        [key for key, value in fields.items() if key != "p_value" and pd.isna(value) is not True],
        f"of '{name}'",
    )
    p_value = _numbers(name, fields["p_value"])
    if p_value.size != 1 or not 0 <= p_value.item() <= 1:
        raise InputError(f"The p_value of '{name}' must be one number from 0 to 1, not {p_value}.")
    return p_value.item()


def _ignore(keys: Iterable[Any], where: str) -> None:
    for key in keys:
        message = f"{IGNORED} '{key}' {where}. It reads: {', '.join(POINT_FIELDS)}."
        warnings.warn(message, CountlabWarning, stacklevel=1)


def _has_covariance(named: Mapping[str, Any]) -> bool:
    """Say whether the key `covariance` holds that of the estimates, and not a parameter of that name."""
    covariance = named.get("covariance")
    if isinstance(covariance, np.ndarray) and any(map(_is_point, named.values())):
        raise InputError("The function's covariance needs the estimates' names as those of its columns.")
    return isinstance(covariance, pd.DataFrame)


def _covariance_factor(covariance: pd.DataFrame, outcome: Outcome) -> dict[str, Floats] | None:
    """Factorise a covariance, by its labels. An estimate without a finite variance gets no errors."""
    refuse_repeats(covariance.columns)
    if sorted(text_labels(covariance.index)) == sorted(text_labels(covariance.columns)) != []:
        covariance = covariance.loc[covariance.columns]
    names, matrix = list(map(str, covariance.columns)), _numbers("covariance", covariance, allow_nan=True)
    points = outcome.points or {}
    places = _places_of_scalars(outcome)
    if matrix.shape != (len(names),) * 2 or set(names) - set(places):
        raise InputError(
            "The function's covariance must have a row and a column for some of the scalars that it "
            "estimates, by name."
        )
    usable = np.flatnonzero(np.isfinite(np.diag(matrix)) & (np.diag(matrix) > 0))
    # The delta method takes finite steps along the factor, which must not depend on the order of the names.
    usable = usable[np.argsort([_full_name(places[names[k]], outcome) for k in usable])]
    matrix = matrix[np.ix_(usable, usable)]
    if not (len(usable) and np.isfinite(matrix).all()):
        return None
    sds = np.sqrt(np.diag(matrix))
    variances, axes = np.linalg.eigh(matrix / np.outer(sds, sds))
    factor: dict[str, Floats] = {}
    for k, errors in zip(usable, sds[:, None] * axes * np.sqrt(np.maximum(variances, 0)), strict=True):
        name, index = places[names[k]]
        rows = factor.setdefault(name, np.full((len(usable), *points[name].shape[1:]), np.nan))
        rows.T[index] = errors
    return factor


def _full_name(place: tuple[str, tuple[int, ...]], outcome: Outcome) -> str:
    name, index = place
    return f"{name}[{outcome.labels[name][index[0]]}]" if index else name


def _places_of_scalars(outcome: Outcome) -> dict[str, tuple[str, tuple[int, ...]]]:
    """Return the parameter and index that each name in a covariance could mean. `x` can stand for `b[x]`."""
    places: dict[str, tuple[str, tuple[int, ...]]] = {}
    for name in sorted(outcome.labels, key=lambda name: name == "b") if outcome.points else ():
        for k, label in enumerate(outcome.labels[name]):
            places[label] = places[f"{name}[{label}]"] = name, (k,)
    return places | {name: (name, ()) for name, point in (outcome.points or {}).items() if point.ndim == 1}


def _is_point(value: Any) -> bool:
    return isinstance(value, Mapping) or np.isscalar(value) or is_labelled_vector(value)


def _estimates(named: Mapping[str, Any], data: pd.DataFrame) -> Outcome:
    is_point = [_is_point(value) for value in named.values()]
    if not named:
        raise InputError("The function returned no parameters.")
    if any(is_point) and not all(is_point):
        raise InputError("The function returned both draws and point estimates: return one kind.")
    read = _point if all(is_point) else _draws
    found = {name: read(name, value, data) for name, value in named.items()}
    values = {name: each.values for name, each in found.items()}
    labels = {name: each.labels for name, each in found.items() if each.labels}
    if all(is_point):
        return Outcome(points=values, labels=labels, problem=_infinite_estimates(values))
    if len({array.shape[:2] for array in values.values()}) > 1:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in values.items())
        raise InputError(f"Draws must be arrays of (chain, draw, ...) that agree in both, not {shapes}.")
    return Outcome(draws=values, labels=labels)


def _infinite_estimates(points: Mapping[str, Floats]) -> str:
    names = [name for name, stack in points.items() if np.isinf(Points.of_stack(stack).estimate).any()]
    return f"The function's estimate of {', '.join(names)} is infinite." if names else ""


def _by_name(result: Any) -> Mapping[Any, Any]:
    """Return a result's parameters and tests by name, with any flags of divergence under `diverging`."""
    if isinstance(result, pd.DataFrame):
        return _from_frame(result)
    if isinstance(result, pd.Series):
        refuse_repeats(result.index)
        return result.to_dict()
    if hasattr(result, "get_samples"):  # This is NumPyro's or Pyro's MCMC.
        extra_fields = result.get_extra_fields() if hasattr(result, "get_extra_fields") else {}
        return {**result.get_samples(group_by_chain=True), **_divergence_flags(extra_fields)}
    if hasattr(result, "posterior"):  # This is an InferenceData or a DataTree.
        return {**_by_name(result.posterior), **_divergence_flags(getattr(result, "sample_stats", {}))}
    if hasattr(result, "data_vars"):
        return dict(result.data_vars)
    if hasattr(result, "dims"):
        return {result.name: result} if result.name else _from_array(result)
    if hasattr(getattr(result, "trace", None), "posterior"):  # This is our own Fit.
        return _by_name(result.trace)
    if isinstance(result, Mapping):
        if "posterior" not in result:
            return result
        tests = {name: value for name, value in result.items() if _is_test(name, _as_fields(value))}
        _ignore(result.keys() - {"posterior", "sample_stats", *tests}, "beside the function's 'posterior'")
        return {**_by_name(result["posterior"]), **_divergence_flags(result.get("sample_stats", {})), **tests}
    raise InputError(
        f"The function returned {type(result).__name__}. Return {{'name': draws}}, an ArviZ trace, "
        f"{_POINT_FORM} or a data frame."
    )


def _divergence_flags(statistics: Any) -> dict[str, Any]:
    return {name: statistics[name] for name in _DIVERGENCE_FLAGS if name in statistics}


def _from_array(array: Any) -> Mapping[Any, Any]:
    """Read one array of all the draws, whose remaining axis names the parameters, as Stan's does."""
    array = with_chain_and_draw(array)
    names = text_labels(array.indexes.get(array.dims[-1], ())) if array.ndim == 3 else []
    if not names:
        raise InputError("The function returned an array that does not name its parameters.")
    refuse_repeats(names)
    return {name: array.values[..., k] for k, name in enumerate(names)}


def _from_frame(frame: pd.DataFrame) -> Mapping[Any, Any]:
    """Read one row a parameter if there is a column `estimate`, and otherwise one row a draw."""
    refuse_repeats(frame.columns)
    tests = "p_value" in frame and all(is_test(str(name)) for name in frame.get("parameter", frame.index))
    if "estimate" in frame or tests:
        rows = frame.set_index("parameter") if "parameter" in frame else frame
        refuse_repeats(rows.index)
        _ignore(rows.columns.difference(POINT_FIELDS), "in the function's data frame")
        return rows[rows.columns.intersection(POINT_FIELDS)].to_dict("index")
    if "parameter" in frame or not all(label.isdigit() for label in text_labels(frame.index)):
        raise InputError("A data frame of point estimates needs a column 'estimate'.")
    chains = split_chains(frame)
    return {name: [part[name].tolist() for part in chains] for name in chains[0]}


def _numbers(name: Any, value: Any, allow_nan: bool = False) -> Floats:
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"The function's '{name}' is not an array of numbers.") from None
    if not allow_nan and np.isnan(array).any():
        raise InputError(f"The function returned NaN for '{name}'.")
    return array


def _draws(name: str, value: Any, data: pd.DataFrame) -> Labelled:
    arranged = arrange_draws(name, value, data)
    array = np.atleast_2d(_numbers(name, arranged.values))
    if np.isinf(array).any():
        raise InputError(f"The function returned an infinite draw of '{name}'.")
    if array.shape[1] < _FEWEST_DRAWS or not len(array):
        raise InputError(
            f"'{name}' has the shape {np.shape(value)}, which is too few draws for (chain, draw, ...). "
            f"Give point estimates as {_POINT_FORM}."
        )
    return Labelled(array, arranged.labels)


def _point(name: str, value: Any, data: pd.DataFrame) -> Labelled:
    """Return a point estimate as stacked `Points`, with each field in the order of the estimate's labels."""
    fields = value if isinstance(value, Mapping) else {"estimate": value}
    for key in fields:
        if key not in POINT_FIELDS:
            raise InputError(
                f"The function's '{name}' has the unknown key '{key}'. {suggest(key, POINT_FIELDS)}"
            )
    if "estimate" not in fields:
        raise InputError(f"The function's '{name}' has no 'estimate'.")
    arranged = _matched_fields(name, fields, data)
    parts = [_numbers(name, arranged[key].values, allow_nan=key != "estimate") for key in POINT_FIELDS]
    if any(part.shape not in ((), parts[0].shape) for part in parts):
        raise InputError(f"The estimate, SE and interval ends of '{name}' must have one shape.")
    stack = np.array(np.broadcast_arrays(*parts))
    point = Points.of_stack(stack)
    if (point.se < 0).any() or (point.lower > point.upper).any():
        raise InputError(
            f"The function's '{name}' has a negative SE, or an interval that ends before it starts."
        )
    point.se[np.isinf(point.estimate)] = np.inf
    return Labelled(stack, arranged["estimate"].labels)


def _matched_fields(name: str, fields: Mapping[str, Any], data: pd.DataFrame) -> dict[str, Labelled]:
    """Arrange each field of a point estimate. One without labels is in the order of the estimate as given."""
    estimate = fields["estimate"]
    given = text_labels(estimate.index) if isinstance(estimate, pd.Series) else []
    is_vector = len(given) > 1 or (len(given) == 1 and name in _COEFFICIENTS)
    refuse_repeats(given, name)
    arranged = {}
    for key in POINT_FIELDS:
        field = fields.get(key, np.nan)
        if isinstance(field, pd.Series) and len(field) == 1 and text_labels(field.index):
            # R leaves stray names on single numbers, as quantile() does.
            field = pd.Series([field.item()], given) if is_vector and len(given) == 1 else field.item()
        elif isinstance(field, pd.Series) and is_vector and text_labels(field.index):
            if not field.index.isin(given).all():
                raise InputError(f"The {key} of '{name}' has labels that its estimate lacks.")
            refuse_repeats(field.index, name)
            field = field.reindex(given)
        elif np.ndim(field) and np.shape(field) == np.shape(estimate):
            field = _labelled_like(field, estimate)
        arranged[key] = arrange_estimate(name, field, data)
    return arranged


def _labelled_like(field: Any, estimate: Any) -> Any:
    """Give a field the axes and labels of its estimate, by its own labels where it has them."""
    if hasattr(estimate, "dims"):
        if hasattr(field, "dims"):
            return field.reindex_like(estimate).transpose(*estimate.dims)
        return estimate.copy(data=np.asarray(field))
    if isinstance(estimate, pd.DataFrame):
        return pd.DataFrame(field, estimate.index, estimate.columns)
    if isinstance(estimate, pd.Series):
        is_labelled = isinstance(field, pd.Series) and field.index.isin(estimate.index).all()
        return pd.Series(field if is_labelled else np.asarray(field), estimate.index)
    return np.asarray(field)
