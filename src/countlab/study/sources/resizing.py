"""Resizing gives a table more or fewer levels of one column.

A trait is a column that sorts those levels into kinds, as the arm of a trial sorts its clinics.
"""

import warnings
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from countlab.data import Categories, Floats, Ints, take_rows
from countlab.errors import CountlabWarning
from countlab.fits.limits import check_rows
from countlab.formula.columns import Column, Columns, ModelFrame, as_categories, labels_key
from countlab.formula.group_terms import combine
from countlab.io.labels import unguarded

_FEW_VALUES = 10
_MANY_LEVELS = 1000  # With more levels, balancing the traits that have many values would take too long.
_MOST_ARMS = 4  # A table of 7 and 6 clinics keeps its shares only at multiples of 13, which is too coarse.


def traits_of(level: Ints, columns: Iterable[Column]) -> list[Ints]:
    """Return each level's value in every column that is constant within levels and sorts them into kinds."""
    count = level.max() + 1
    most_values = _FEW_VALUES if count > _MANY_LEVELS else max(count // 2, _FEW_VALUES)
    traits = []
    for column in columns:
        trait = per_level(level, as_categories(column).codes)
        if trait is not None and 1 < len(set(trait)) <= min(count - 1, most_values):
            traits.append(trait)
    return traits


def smallest_copy(traits: Sequence[Ints]) -> int:
    """Return the fewest levels that have the traits in exactly the table's shares, or 1 if that is many."""
    if not traits:
        return 1
    members = np.unique(np.column_stack(traits), axis=0, return_counts=True)[1]
    fewest = int(members.sum() // np.gcd.reduce(members))
    return fewest if fewest <= _MOST_ARMS else 1


def choose_levels(sizes: Ints, traits: Sequence[Ints], count: int) -> Ints:
    """Choose whole copies of the levels, then a part that keeps the traits' shares and spans the sizes."""
    copies, extra = divmod(count, len(sizes))
    everything = np.arange(len(sizes))
    part = _evenly_by_size(everything, sizes, extra)
    if traits and extra:
        kinds, kind = np.unique(np.column_stack(traits), axis=0, return_inverse=True)
        kind = kind.ravel()
        quotas = _quotas(kinds, np.bincount(kind), extra)
        if (np.bincount(kind[part], minlength=len(kinds)) != quotas).any():
            part = np.concatenate(
                [_evenly_by_size(everything[kind == k], sizes, n) for k, n in enumerate(quotas)]
            )
    return np.concatenate([np.tile(everything, copies), np.sort(part)])


def rows_of(level: Ints, chosen: Ints) -> tuple[Ints, Ints]:
    """Return the rows of the chosen levels, and for each row its level's position among those chosen."""
    sizes = np.bincount(level)
    members = np.split(np.argsort(level, kind="stable"), np.cumsum(sizes)[:-1])
    return np.concatenate([members[k] for k in chosen]), np.repeat(np.arange(len(chosen)), sizes[chosen])


def resize(
    columns: Columns,
    name: str,
    wanted: int | Column,
    covariates: Collection[str],
    groupings: Collection[str],
    traits: Sequence[Ints],
) -> dict[str, Column]:
    """Return the columns with `wanted` levels of `name`: a number of them, or the levels themselves."""
    level, labels = levels_of(columns, name)
    column = columns[name]
    in_sequence = not isinstance(column, Categories) and (name in covariates or name not in groupings)
    if not isinstance(wanted, int):
        codes, names = as_categories(wanted)
        known = {label: k for k, label in enumerate(labels)}
        chosen = np.array(
            [
                known.get(names[code], known.get(unguarded(names[code]), k % len(labels)))
                for k, code in enumerate(codes)
            ]
        )
    elif wanted == len(labels):
        return dict(columns)
    else:
        check_rows(len(level) * wanted // len(labels), f"design.factors.{name}")
        sizes = np.bincount(level)
        chosen = np.arange(wanted) % len(labels) if in_sequence else choose_levels(sizes, traits, wanted)
    rows, place = rows_of(level, chosen)
    resized = take_rows(columns, rows)
    copy = _occurrences(chosen)[place]

    # A copy of a site has plots that no other site has.
    inner = [g for g in groupings if g not in covariates and lies_within(levels_of(columns, g)[0], level)]
    changed = {}
    if copy.any():
        changed = {each: _renamed(resized[each], copy) for each in dict.fromkeys([*inner, name])}
    if not isinstance(wanted, int):
        changed |= take_rows({name: wanted}, place)
    elif in_sequence and copy.any():
        changed[name] = _continued(np.unique(np.asarray(column)), wanted)[place]
    if in_sequence and isinstance(new_times := changed.get(name), np.ndarray):
        times = np.asarray(column)
        others = [each for each in covariates if each != name]
        series = [each for each in groupings if each != name and each not in inner]
        unit = (
            combine(ModelFrame(columns), series, "\0")[0] if series else np.zeros(len(times), dtype=np.int64)
        )
        later = new_times > times.max()
        repeated = []
        for other in others:
            values = as_categories(columns[other]).codes
            if len(labels) > 2 and (line := _extrapolated(other, columns[other], times, new_times)):
                changed |= line
            elif later.any() and per_level(unit, values) is None:
                if (last := _last_rows(values, unit, times)) is not None:
                    changed |= take_rows({other: columns[other]}, np.where(later, last[rows], rows))
                else:
                    repeated.append(other)
        if repeated:
            message = (
                f"design.factors.{name} goes past the table's last {name}, {labels[-1]}. From there on, the "
                f"values of {', '.join(repeated)} are repeated from {name} {labels[0]} onwards."
            )
            warnings.warn(message, CountlabWarning, stacklevel=1)
    stale = set(map(labels_key, changed))
    return {key: each for key, each in (resized | changed).items() if key not in stale}


def _last_rows(values: Ints, unit: Ints, times: Floats) -> Ints | None:
    """Return for each row the last row of its unit, or None unless the values step only one way in time."""
    time = np.unique(times, return_inverse=True)[1]
    means = np.bincount(time, values) / np.bincount(time)
    if len(means) > 2 and np.ptp(np.sign(np.diff(means))) <= 1 and not np.ptp(values[times == times.max()]):
        # All units have stepped by the end, whether or not they are named.
        return np.full(len(values), times.argmax())
    order = np.lexsort((times, unit))
    within = np.diff(unit[order]) == 0
    steps = np.sign(np.diff(values[order]))[within]
    if np.ptp(steps) > 1 or steps[np.diff(times[order])[within] == 0].any():
        return None
    return order[np.append(~within, True)][unit]


def levels_of(columns: Columns, name: str) -> Categories:
    """Return a column as categories, with only the levels that have rows. Numbers come in their order."""
    column = columns[name]
    codes, labels = (
        ModelFrame(columns).categories(name) if isinstance(column, Categories) else as_categories(column)
    )
    present, codes = np.unique(codes, return_inverse=True)
    return Categories(codes, [labels[k] for k in present])


def per_level(level: Ints, values: Ints) -> Ints | None:
    """Return each level's value, or None if some level has several."""
    found = np.empty(level.max() + 1, dtype=values.dtype)
    found[level] = values
    return found if (found[level] == values).all() else None


def lies_within(inner: Ints, outer: Ints) -> bool:
    return per_level(inner, outer) is not None


def _evenly_by_size(levels: Ints, sizes: Ints, count: int) -> Ints:
    """Choose some of the levels, spread evenly from the smallest to the largest."""
    by_size = levels[np.argsort(sizes[levels], kind="stable")]
    return by_size[((np.arange(count) + 0.5) * len(levels) / max(count, 1)).astype(int)]


def _quotas(kinds: Ints, members: Ints, count: int) -> Ints:
    """Return how many levels to take of each kind.

    Each place goes where the traits fall shortest of their shares. Traits with few values, such as arms,
    count most.
    """
    indicators = [trait[:, None] == np.unique(trait) for trait in kinds.T]
    weighted = np.hstack([each / each.shape[1] for each in indicators])
    due = members * count / members.sum()
    taken = np.zeros(len(kinds), dtype=np.int64)
    for _ in range(count):
        shortfall = weighted @ ((due - taken) @ weighted) + 1e-6 * (due - taken)
        taken[np.argmax(np.where(taken < members, shortfall, -np.inf))] += 1
    return taken


def _occurrences(values: Ints) -> Ints:
    """Return how often each value has come before."""
    order = np.argsort(values, kind="stable")
    before = np.empty_like(values)
    before[order] = np.arange(len(values)) - np.searchsorted(values[order], values[order])
    return before


def _renamed(column: Column, copy: Ints) -> Column:
    """Return a column with new levels in every copy but the first: the next numbers, or A_2 for A."""
    codes, labels = as_categories(column)
    copy_and_level, codes = np.unique(copy * len(labels) + codes, return_inverse=True)
    if not isinstance(column, Categories):
        return np.where(copy > 0, column.max() + 1 + codes - (copy_and_level < len(labels)).sum(), column)
    joint = "_"
    while any(joint in label for label in labels):
        joint += "_"
    copies = (divmod(pair, len(labels)) for pair in copy_and_level.tolist())
    return Categories(codes, [labels[k] + (f"{joint}{before + 1}" if before else "") for before, k in copies])


def _continued(values: Floats, count: int) -> Floats:
    """Extend sorted values to `count` of them, by their median step."""
    steps = np.sort(np.diff(values))
    step = steps[(len(steps) - 1) // 2] if len(steps) else 1
    return np.append(values, np.round(values[-1] + step * np.arange(1, count - len(values) + 1), 10))


def _extrapolated(name: str, column: Column, before: Floats, after: Floats) -> dict[str, Column]:
    """Extend a column that is linear in the resized one, as years since the start are, or return nothing."""
    if isinstance(column, Categories) or not np.ptp(column):
        return {}
    first, last = before.argmin(), before.argmax()
    slope = (column[last] - column[first]) / (before[last] - before[first])
    old, new = (column[first] + slope * (values - before[first]) for values in (before, after))
    is_linear = np.abs(old - column).max() < 1e-9 * np.ptp(column)
    return {name: new} if is_linear else {}
