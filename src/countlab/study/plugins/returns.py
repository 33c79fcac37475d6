"""Read what a user's function returns, as draws or as point estimates, and any tests."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from countlab.data import Floats
from countlab.errors import CountlabWarning, InputError, suggest
from countlab.estimators.points import POINT_FIELDS, Points
from countlab.fits.labels import is_test
from countlab.formula.frames import INTERCEPT
from countlab.study.plugins.outcome import IGNORED, Outcome

_FEWEST_DRAWS = 4
_POINT_FORM = "{'name': {'estimate': ..., 'se': ...}}"


def read_result(result: Any, data: pd.DataFrame) -> Outcome:
    """Read a result. A form that we do not know raises `InputError`, as do NaN and infinite estimates."""
    if hasattr(result, "_estimated"):  # This is our own Fit, by any estimator but the posterior.
        return _from_fit(result)
    named = dict(_by_name(result, data))
    tests = {
        str(name): _p_value(name, named.pop(name)) for name in list(named) if _is_test(name, named[name])
    }
    covariance = named.pop("covariance") if isinstance(named.get("covariance"), pd.DataFrame) else None
    outcome = _estimates(named, data) if named or not tests else Outcome(points={})
    factor = None if covariance is None else _covariance_factor(covariance, outcome)
    return replace(outcome, tests=tests, covariance_factor=factor)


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


def _covariance_factor(covariance: pd.DataFrame, outcome: Outcome) -> dict[str, Floats] | None:
    """Factorise a covariance, by the names of its columns. One that is not finite gives no errors."""
    names, matrix = list(map(str, covariance.columns)), _numbers("covariance", covariance, finite=False)
    scalars = [name for name, point in (outcome.points or {}).items() if point.ndim == 1]
    if matrix.shape != (len(names),) * 2 or set(names) - set(scalars):
        raise InputError(
            "The function's covariance must have a row and a column for some of the scalars that it "
            "estimates, by name."
        )
    if not (np.isfinite(matrix).all() and (sds := np.sqrt(np.abs(np.diag(matrix)))).all()):
        return None
    variances, axes = np.linalg.eigh(matrix / np.outer(sds, sds))
    return dict(zip(names, sds[:, None] * axes * np.sqrt(np.maximum(variances, 0)), strict=True))


def _from_fit(fit: Any) -> Outcome:
    inference, labels = fit._estimated.inference, fit._estimated.labels

    def by_label(rows: Floats) -> dict[str, Floats]:
        return dict(zip(labels, rows.T, strict=True))

    return Outcome(
        points=by_label(inference.points([0.95]).stacked()),
        covariance_factor=by_label(inference.usable_covariance_factor),
        df=by_label(inference.df[None]),
        facts={"loglik": fit.loglik, "aic": fit.aic, "singular": fit.singular},
        problem="" if fit.converged else fit.verdict,
    )


def _estimates(named: Mapping[Any, Any], data: pd.DataFrame) -> Outcome:
    is_point = [isinstance(value, Mapping) or np.isscalar(value) for value in named.values()]
    if not named:
        raise InputError("The function returned no parameters.")
    if all(is_point):
        return Outcome(points={str(name): _point(name, value) for name, value in named.items()})
    if any(is_point):
        raise InputError("The function returned both draws and point estimates: return one kind.")
    aligned = {str(name): _aligned(value, data) for name, value in named.items()}
    draws = {name: _draws(name, value) for name, value in aligned.items()}
    if len({array.shape[:2] for array in draws.values()}) > 1:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in draws.items())
        raise InputError(f"Draws must be arrays of (chain, draw, ...) that agree in both, not {shapes}.")
    return Outcome(draws=draws, labels={name: found for name in draws if (found := _labels(aligned[name]))})


def _labels(value: Any) -> list[str]:
    labels = list(value.indexes.get(value.dims[2], ())) if len(getattr(value, "dims", ())) == 3 else []
    return labels if all(isinstance(label, str) for label in labels) else []


def _by_name(result: Any, data: pd.DataFrame) -> Mapping[Any, Any]:
    if isinstance(result, pd.DataFrame):
        return _from_frame(result)
    if isinstance(result, pd.Series):
        return result.to_dict()
    if hasattr(result, "get_samples"):  # NumPyro's or Pyro's MCMC
        return result.get_samples(group_by_chain=True)
    if hasattr(result, "posterior"):  # InferenceData or DataTree
        return _by_name(result.posterior, data)
    if hasattr(result, "data_vars"):
        return dict(result.data_vars)
    if hasattr(result, "dims") and getattr(result, "name", None):
        return {result.name: result}
    if hasattr(getattr(result, "trace", None), "posterior"):  # our own Fit
        return _by_name(result.trace, data)
    if isinstance(result, Mapping):
        if "posterior" not in result:
            return result
        tests = {name: value for name, value in result.items() if _is_test(name, value)}
        _ignore(result.keys() - {"posterior", *tests}, "beside the function's 'posterior'")
        return {**_by_name(result["posterior"], data), **tests}
    raise InputError(
        f"The function returned {type(result).__name__}. Return {{'name': draws}}, an ArviZ trace, "
        f"{_POINT_FORM} or a data frame."
    )


def _from_frame(frame: pd.DataFrame) -> Mapping[Any, Any]:
    """Read one row a parameter if there is a column `estimate`, and otherwise one row a draw."""
    tests = "p_value" in frame and all(is_test(str(name)) for name in frame.get("parameter", frame.index))
    if "estimate" in frame or tests:
        rows = frame.set_index("parameter") if "parameter" in frame else frame
        if rows.index.has_duplicates:
            raise InputError(f"The function returned '{rows.index[rows.index.duplicated()][0]}' twice.")
        _ignore(rows.columns.difference(POINT_FIELDS), "in the function's data frame")
        return rows[rows.columns.intersection(POINT_FIELDS)].to_dict("index")
    if "parameter" in frame or pd.api.types.is_string_dtype(frame.index):
        raise InputError("A data frame of point estimates needs a column 'estimate'.")
    chains = [part for _, part in frame.groupby("chain")] if "chain" in frame else [frame]
    return {name: [part[name] for part in chains] for name in frame if name not in ("chain", "draw")}


def _aligned(value: Any, data: pd.DataFrame) -> Any:
    """Put a labelled array's chain and draw first, and its groups and coefficients in the data's order."""
    if not hasattr(value, "dims"):
        return value
    value = value.transpose(*(dim for dim in ("chain", "draw") if dim in value.dims), ...)
    if "draw" in value.dims and "chain" not in value.dims:
        value = value.expand_dims("chain")
    orders = [[INTERCEPT, *(name for name in data if name not in ("y", "offset", "group", "subgroup"))]]
    if "group" in data:
        orders.append(list(data["group"].astype(str).unique()))
    if "group" in data and "subgroup" in data:
        orders.append(list((data["group"].astype(str) + "/" + data["subgroup"].astype(str)).unique()))
    for dim in value.dims[2:]:
        labels = [str(label) for label in value.indexes.get(dim, ())]
        for order in orders:
            if sorted(labels) == sorted(order):
                value = value.isel({dim: pd.Index(labels).get_indexer(order)})
                break
    return value


def _numbers(name: Any, value: Any, finite: bool = True) -> Floats:
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"The function's '{name}' is not an array of numbers.") from None
    if finite and not np.isfinite(array).all():
        raise InputError(f"The function returned NaN or an infinity for '{name}'.")
    return array


def _draws(name: Any, value: Any) -> Floats:
    array = np.atleast_2d(_numbers(name, value))
    if array.shape[1] < _FEWEST_DRAWS or not len(array):
        raise InputError(
            f"'{name}' has the shape {np.shape(value)}, which is too few draws for (chain, draw, ...). "
            f"Give point estimates as {_POINT_FORM}."
        )
    return array


def _point(name: Any, value: Any) -> Floats:
    fields = value if isinstance(value, Mapping) else {"estimate": value}
    for key in fields:
        if key not in POINT_FIELDS:
            raise InputError(
                f"The function's '{name}' has the unknown key '{key}'. {suggest(key, POINT_FIELDS)}"
            )
    if "estimate" not in fields:
        raise InputError(f"The function's '{name}' has no 'estimate'.")
    parts = [_numbers(name, fields.get(key, np.nan), finite=key == "estimate") for key in POINT_FIELDS]
    if any(part.shape not in ((), parts[0].shape) for part in parts):
        raise InputError(f"The estimate, SE and interval ends of '{name}' must have one shape.")
    point = np.array(np.broadcast_arrays(*parts))
    named = Points.of_stack(point)
    if (named.se < 0).any() or (named.lower > named.upper).any():
        raise InputError(
            f"The function's '{name}' has a negative SE, or an interval that ends before it starts."
        )
    return point
