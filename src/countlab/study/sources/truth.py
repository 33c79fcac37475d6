"""A study's true values: given in order or by label, and fixed or drawn for each replicate."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from countlab.data import Design, Floats, Values
from countlab.errors import CountlabWarning, InputError, suggest
from countlab.fits.labels import scalar_names
from countlab.measures.quantities import find_label
from countlab.models.checks import check_truth, is_distribution, true_dims
from countlab.models.interface import Model, Parameter
from countlab.models.mixed.predictors import placed_terms
from countlab.models.structure import takes_terms
from countlab.study.identity import digest_arrays
from countlab.study.keys.checking import check_keys
from countlab.study.keys.covariates import Covariate
from countlab.study.sources.distributions import check_numbers, from_normal

_TRIALS = 200
_WARNED_SHARE, _REFUSED_SHARE = 0.02, 0.25  # of trial draws that no model could have


@dataclass(frozen=True, eq=False)
class Truth:
    """`fixed` holds the checked values, unless they differ between replicates."""

    fixed: Values | None
    identity: Any
    draw: Callable[[Design, Generator], Values]


def plan_truth(model: Model, given: Any, layout: Design, draws: Mapping[str, Floats] | None = None) -> Truth:
    """`draws` has a saved fit's draws by label. They stand for whatever `given` leaves out."""
    if not isinstance(given, Mapping):
        raise InputError(f"truth must map names to values, not be {given!r}.")
    entries = _arrange(model, given, layout, draws)
    count = len(next(iter(draws.values()))) if draws else 0

    def attempt(rng: Generator) -> Values:
        row, drawn = rng.integers(count) if count else 0, dict[int, float]()

        def realise(leaf: Any) -> Any:
            if isinstance(leaf, Covariate):  # a covariance holds the same one on both sides of its diagonal
                return drawn.setdefault(id(leaf), _draw_value(leaf, rng))
            return leaf.values[row] if isinstance(leaf, _Drawn) else leaf

        values = check_truth(model, _map_leaves(entries, realise), layout)
        _check_correlations(values, layout)
        return values

    def draw(design: Design, rng: Generator) -> Values:
        while True:
            try:
                return attempt(rng)
            except InputError:
                continue

    described = _map_leaves(entries, _describe)
    if not _is_uncertain(entries):
        fixed = attempt(np.random.default_rng(0))
        return Truth(fixed, fixed, lambda design, rng: fixed)
    _check_trials(attempt)
    return Truth(None, described, draw)


@dataclass(frozen=True, eq=False)
class _Drawn:
    """One scalar's draws in a saved fit."""

    values: Floats


def _arrange(
    model: Model, given: Mapping[str, Any], layout: Design, draws: Mapping[str, Floats] | None
) -> Values:
    """Each parameter in order, as lists whose leaves are numbers, distributions or a fit's draws."""
    needed = {parameter.name: parameter for parameter in model.parameters if parameter.level != "lower"}
    by_label: dict[str, dict[str, Any]] = {name: {} for name in needed}
    whole = {}
    for key, value in given.items():
        name, bracket, label = (key, "", "") if key in needed else str(key).partition("[")
        if name not in needed:
            if takes_terms(model) and isinstance(value, dict | list) and not value:
                continue
            where = "this formula under " * takes_terms(model)
            raise InputError(
                f"truth.{key} is not known to {where}model '{model.name}'. {suggest(name, needed)}"
            )
        if bracket:
            by_label[name][label.removesuffix("]")] = value
        elif isinstance(value, Mapping) and not is_distribution(value) and true_dims(needed[name]):
            by_label[name] = {str(label): entry for label, entry in value.items()} | by_label[name]
        else:
            whole[name] = _leaves(value, f"truth.{name}")
    for name, parameter in needed.items():
        by_default = name not in whole and (draws or name in given or _defaults_to_zero(parameter))
        if by_label[name] or by_default:
            whole[name] = _fill(parameter, whole.get(name), by_label[name], layout, draws)
    return whole


def _defaults_to_zero(parameter: Parameter) -> bool:
    return any(dim.endswith("pair") for dim in parameter.dims)


def _fill(
    parameter: Parameter, whole: Any, by_label: Mapping[str, Any], layout: Design, draws: Mapping | None
) -> Any:
    name, dims = parameter.name, true_dims(parameter)
    shape = tuple(layout.sizes[dim] for dim in dims)
    labels = [each[len(name) + 1 : -1] for each in scalar_names(name, dims, layout.coords)]
    cells = np.full(shape, 0 if _defaults_to_zero(parameter) else None, dtype=object)
    if whole is not None:
        listed = np.array(whole, dtype=object)
        if parameter.support == "covariance" and not listed.ndim:
            listed = np.where(np.eye(shape[-1], dtype=bool), listed, 0)
        if listed.size != cells.size:
            return whole  # for `check_truth` to refuse
        cells = listed.reshape(shape)
    elif draws:
        known = [each[len(name) + 1 : -1] for each in draws if each.partition("[")[0] == name]
        for k, label in enumerate(labels):
            if (found := find_label(label, known)) is not None:
                cells.flat[k] = _Drawn(draws[f"{name}[{known[found]}]" if dims else name])
    for label, value in by_label.items():
        key = f"truth.{name}[{label}]"
        if not dims or (position := find_label(label, labels)) is None:
            raise InputError(
                f"{key}: {name} has no label '{label}'. {suggest(label, labels if dims else [])}"
            )
        if isinstance(value, bool | list | None):
            raise InputError(f"{key} must be one number or a distribution, not {value!r}.")
        index = np.unravel_index(position, shape)
        cells[index] = cells[index[::-1] if parameter.support == "covariance" else index] = _leaves(
            value, key
        )
    if lacking := [label for label, cell in zip(labels, cells.flat, strict=True) if cell is None]:
        source = " from truth and from the fit in truth.draws" if draws else ""
        key = f"truth.{name}[{lacking[0]}]" if dims else f"truth.{name}"
        raise InputError(f"{key} is missing{source}." + f" The labels are: {', '.join(labels)}." * bool(dims))
    return cells.tolist()


def _leaves(value: Any, key: str) -> Any:
    if isinstance(value, list | tuple):
        return [_leaves(entry, f"{key}[{k}]") for k, entry in enumerate(value)]
    if not isinstance(value, Mapping):
        return value
    if "distribution" not in value:
        raise InputError(
            f"{key} must be a number, or a distribution such as {{distribution: normal, mean: 1}}."
        )
    for name in {"per", "balanced", "value"} & set(value):
        raise InputError(f"{key}.{name} does not apply: a true value is drawn once for each replicate.")
    distribution = check_keys(Covariate, value, key)
    for name in distribution.expressions:
        raise InputError(f"{key}.{name} must be a number, not {value[name]!r}.")
    check_numbers(distribution, distribution.numbers, key)
    try:
        list(map(float, distribution.outcomes))
    except ValueError:
        raise InputError(f"{key}.levels must be numbers.") from None
    return distribution


def _map_leaves(entries: Any, function: Callable[[Any], Any]) -> Any:
    if isinstance(entries, dict):
        return {name: _map_leaves(entries[name], function) for name in sorted(entries)}
    return (
        [_map_leaves(entry, function) for entry in entries]
        if isinstance(entries, list)
        else function(entries)
    )


def _is_uncertain(entries: Any) -> bool:
    if isinstance(entries, dict | list):
        return any(map(_is_uncertain, entries.values() if isinstance(entries, dict) else entries))
    return isinstance(entries, Covariate | _Drawn)


def _describe(leaf: Any) -> Any:
    if isinstance(leaf, Covariate):
        return leaf.model_dump(exclude_defaults=True)
    return digest_arrays(leaf.values) if isinstance(leaf, _Drawn) else leaf


def _draw_value(distribution: Covariate, rng: Generator) -> float:
    value = float(from_normal(distribution, rng.standard_normal(1))[0])
    return float(distribution.outcomes[int(value)]) if distribution.outcomes else value


def _check_correlations(values: Values, layout: Design) -> None:
    for prefix, part in layout.parts.items():
        for placed in (each for each in placed_terms(part) if len(each.term.coefs) > 2):
            if np.linalg.eigvalsh(placed.correlation(values, prefix)).min() <= 1e-12:
                raise InputError(
                    f"truth.{prefix}rho: the correlations within '{placed.term.factor}' cannot hold "
                    "together, since their matrix is not positive definite."
                )


def _check_trials(attempt: Callable[[Generator], Values]) -> None:
    """Values that the model rules out, such as a negative sd, are drawn again. That must be seldom."""
    rng, faults = np.random.default_rng(0), []
    for _ in range(_TRIALS):
        try:
            attempt(rng)
        except InputError as error:
            faults.append(str(error))
    if len(faults) == _TRIALS:
        raise InputError(faults[0])
    if len(faults) > _WARNED_SHARE * _TRIALS:
        message = f"{faults[0]} The distributions gave such a value in {len(faults) / _TRIALS:.0%} of trials."
        if len(faults) > _REFUSED_SHARE * _TRIALS:
            raise InputError(f"{message} Use `distribution: uniform` with limits that it allows.")
        warnings.warn(
            f"{message} Those are drawn again, which shifts their mean.", CountlabWarning, stacklevel=1
        )
