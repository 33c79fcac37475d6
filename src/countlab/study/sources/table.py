"""A user's own table, as the data of a study, or with more or fewer levels as its design.

Its readers need pandas, which most jobs do without, and so are imported late.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from countlab.data import Categories, CountData, Design, Floats, Ints
from countlab.errors import InputError, suggest
from countlab.fits.limits import check_rows
from countlab.formula.columns import Column, Columns, ModelFrame, Needs, as_categories, labels_key, take_rows
from countlab.formula.recipe import Recipe
from countlab.io.labels import fold
from countlab.models.interface import Model
from countlab.study.keys.covariates import ROWS
from countlab.study.keys.design import DesignSettings, InlineData, TableSettings
from countlab.study.sources.columns import Balance, as_column

_READ_OPTIONS = ("encoding", "delimiter", "decimal", "sheet")
_FEW_VALUES = 10
_MOST_ARMS = 4  # a table of 7 and 6 clinics keeps its shares only at multiples of 13, which is too coarse


def table_data(
    model: Model, settings: TableSettings, folder: Path, zero: str | None, also: Sequence[str]
) -> tuple[CountData, Recipe]:
    """The table that `data`, `formula` and their companions describe."""
    from countlab.formula.reading import read_data

    return read_data(**_arguments(settings, folder, ""), model=model, zero=zero, also=also)


def table_cells(
    settings: DesignSettings, recipe: Recipe, also: Sequence[str], folder: Path
) -> tuple[dict[str, Column], list[str], list[Balance]]:
    """The table's columns, resized, the names of those that shape the counts, and its arms."""
    from countlab.formula.extraction import read_rows

    factors, drawn, needs = settings.factors or {}, set(map(fold, settings.drawn)), recipe.needs(also)
    named = {name: f"design.factors.{name}" for name in factors}
    for key, each in settings.drawn.items():
        named |= {name: f"{settings.key_of(key)}.per" for name in each.unit if name not in ROWS}
    added = [name for name in named if fold(name) not in map(fold, needs.names)]
    wanted = needs._replace(names=needs.names + added, groups=needs.groups + added)
    wanted = Needs(*([name for name in names if fold(name) not in drawn] for names in wanted))
    source = _source(settings, folder, "design.")
    try:
        table, rows = read_rows(source, wanted, None, settings.drop_missing, settings.read)
    except InputError as error:
        keys = dict.fromkeys(needs.names, "methods") | dict.fromkeys(recipe.needs().names, "formula") | named
        key = next((key for name, key in keys.items() if f"no column '{name}'" in str(error)), "design.data")
        raise InputError(f"{key}: {error}") from None
    columns = dict(rows.columns) or {"row": np.arange(1.0, table.rows + 1)}
    covariates, shaping, groupings = (
        [key for key in columns if fold(key) in map(fold, names)]
        for names in (recipe.covariates, [*recipe.needs().names, *named], needs.groups)
    )
    arms = []
    for name, size in factors.items():
        key = ModelFrame(columns).key(name)
        level = levels_of(columns, key).codes
        if isinstance(size, int) and key not in covariates:
            fewest = _smallest_copy(traits_of(level, map(columns.__getitem__, covariates)))
            arms.append(Balance(size, fewest, [f"design.factors.{name}"]))
        traits = traits_of(level, map(columns.__getitem__, shaping))
        levels = size if isinstance(size, int) else as_column(size)
        columns = resize(columns, key, levels, covariates, groupings, traits)
    return columns, shaping, arms


def table_design(model: Model, settings: DesignSettings, folder: Path) -> tuple[Design, Balance]:
    """For a model with fixed levels: the design with as many groups as the settings ask for, and its arms."""
    from countlab.formula.reading import read_design

    design = read_design(**_arguments(settings, folder, "design."), model=model)[0]
    design, count = replace(design, columns={}, response="y"), settings.groups or len(design.groups)
    if design.group is None and count:
        raise InputError(f"design.groups does not apply, because model '{model.name}' has no groups.")
    traits = [] if design.group is None else traits_of(design.group, design.X.T)
    arms = Balance(count, _smallest_copy(traits), ["design.groups"])
    if design.group is None or count == len(design.groups):
        return design, arms
    check_rows(design.rows * count // len(design.groups))
    rows, group = _rows_of(design.group, choose_levels(np.bincount(design.group), traits, count))
    if np.linalg.matrix_rank(design.X[rows]) < len(design.coefs):
        raise InputError(
            f"design.groups: with {count} of the {len(design.groups)} groups, a covariate is "
            "constant or collinear. Use more groups or fewer covariates."
        )
    tiers: list[Any] = [group, tuple(str(k + 1) for k in range(count))]
    if design.subgroup is not None:
        pairs, index = np.unique(np.column_stack([group, design.subgroup[rows]]), axis=0, return_inverse=True)
        tiers += [index.ravel(), tuple(f"{parent + 1}/{inner + 1}" for parent, inner in pairs)]
    return Design(design.X[rows], design.offset[rows], design.coefs, *tiers), arms


def _arguments(settings: TableSettings, folder: Path, where: str) -> dict[str, Any]:
    if settings.formula is None:
        raise InputError(f"{where}formula is missing: it says which columns of {where}data to use.")
    given = settings.model_dump(include={"formula", "group", "subgroup", "drop_missing"})
    return {"source": _source(settings, folder, where), **given, **settings.read}


def _source(settings: TableSettings, folder: Path, where: str) -> Any:
    from countlab.io.tables import is_rdataset

    for option in set(settings.read) - set(_READ_OPTIONS):
        raise InputError(f"{where}read.{option} is not a known key. {suggest(option, _READ_OPTIONS)}")
    data = settings.data
    if not isinstance(data, InlineData):
        return data if is_rdataset(str(data)) else folder / Path(str(data)).expanduser()
    lengths = {len(column) for column in (*data.values.values(), data.frequency) if column is not None}
    if len(lengths) != 1:
        raise InputError(f"The lists in {where}data must all have one entry for each row.")
    import pandas as pd

    frame = pd.DataFrame(data.values)
    if data.frequency is None:
        return frame
    check_rows(sum(data.frequency))
    return frame.loc[frame.index.repeat(data.frequency)].reset_index(drop=True)


def traits_of(level: Ints, columns: Iterable[Column]) -> list[Ints]:
    """Each level's value in every column that is constant within levels and sorts them into kinds."""
    count, traits = level.max() + 1, []
    for column in columns:
        trait = per_level(level, as_categories(column).codes)
        if trait is not None and 1 < len(set(trait)) <= min(count - 1, max(count // 2, _FEW_VALUES)):
            traits.append(trait)
    return traits


def _smallest_copy(traits: Sequence[Ints]) -> int:
    """The fewest levels that have the traits in exactly the table's shares, or 1 if that is many."""
    if not traits:
        return 1
    members = np.unique(np.column_stack(traits), axis=0, return_counts=True)[1]
    fewest = int(members.sum() // np.gcd.reduce(members))
    return fewest if fewest <= _MOST_ARMS else 1


def choose_levels(sizes: Ints, traits: Sequence[Ints], count: int) -> Ints:
    """Whole copies of the levels, then a part that keeps the traits' shares and spans the levels' sizes."""
    copies, extra = divmod(count, len(sizes))
    everything = np.arange(len(sizes))
    part = _spread(everything, sizes, extra)
    if traits and extra:
        kinds, kind = np.unique(np.column_stack(traits), axis=0, return_inverse=True)
        kind = kind.ravel()
        quotas = _quotas(kinds, np.bincount(kind), extra)
        if (np.bincount(kind[part], minlength=len(kinds)) != quotas).any():
            part = np.concatenate([_spread(everything[kind == k], sizes, n) for k, n in enumerate(quotas)])
    return np.concatenate([np.tile(everything, copies), np.sort(part)])


def _rows_of(level: Ints, chosen: Ints) -> tuple[Ints, Ints]:
    """The rows of the chosen levels, and for each its level's position among those chosen."""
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
    """The columns with `wanted` levels of `name`: a number of them, or the levels themselves."""
    level, labels = levels_of(columns, name)
    column = columns[name]
    in_sequence = not isinstance(column, Categories) and (name in covariates or name not in groupings)
    if not isinstance(wanted, int):
        codes, names = as_categories(wanted)
        known = {label.removeprefix("'"): k for k, label in enumerate(labels)}  # as a CSV file guards +N
        chosen = np.array(
            [known.get(names[code].removeprefix("'"), k % len(labels)) for k, code in enumerate(codes)]
        )
    elif wanted == len(labels):
        return dict(columns)
    else:
        check_rows(len(level) * wanted // len(labels))
        sizes = np.bincount(level)
        chosen = np.arange(wanted) % len(labels) if in_sequence else choose_levels(sizes, traits, wanted)
    rows, place = _rows_of(level, chosen)
    resized, copy = take_rows(columns, rows), _occurrences(chosen)[place]

    # A copy of a site has plots that no other site has.
    inner = [g for g in groupings if g not in covariates and lies_within(levels_of(columns, g)[0], level)]
    changed = {each: _renamed(resized[each], copy) for each in dict.fromkeys([*inner, name]) if copy.any()}
    if not isinstance(wanted, int):
        changed |= take_rows({name: wanted}, place)
    elif in_sequence and copy.any():
        changed[name] = _continued(np.unique(np.asarray(column)), wanted)[place]
    if in_sequence and isinstance(moved := changed.get(name), np.ndarray) and len(labels) > 2:
        for other in set(covariates) - {name}:
            changed |= _in_step(other, columns[other], np.asarray(column), moved)
    stale = set(map(labels_key, changed))
    return {key: each for key, each in (resized | changed).items() if key not in stale}


def levels_of(columns: Columns, name: str) -> Categories:
    """Only those that have rows. Numbers come in their order."""
    column = columns[name]
    codes, labels = (
        ModelFrame(columns).categories(name) if isinstance(column, Categories) else as_categories(column)
    )
    present, codes = np.unique(codes, return_inverse=True)
    return Categories(codes, [labels[k] for k in present])


def per_level(level: Ints, values: Ints) -> Ints | None:
    """Each level's value, if it has only one."""
    found = np.empty(level.max() + 1, dtype=values.dtype)
    found[level] = values
    return found if (found[level] == values).all() else None


def lies_within(inner: Ints, outer: Ints) -> bool:
    return per_level(inner, outer) is not None


def _spread(levels: Ints, sizes: Ints, count: int) -> Ints:
    """Some of the levels, spread evenly from the smallest to the largest."""
    by_size = levels[np.argsort(sizes[levels], kind="stable")]
    return by_size[((np.arange(count) + 0.5) * len(levels) / max(count, 1)).astype(int)]


def _quotas(kinds: Ints, members: Ints, count: int) -> Ints:
    """How many to take of each kind. Each goes where the traits fall shortest, and arms count most."""
    marks = [trait[:, None] == np.unique(trait) for trait in kinds.T]
    weighted = np.hstack([each / each.shape[1] for each in marks])
    due, taken = members * count / members.sum(), np.zeros(len(kinds), dtype=np.int64)
    for _ in range(count):
        shortfall = weighted @ ((due - taken) @ weighted) + 1e-6 * (due - taken)
        taken[np.argmax(np.where(taken < members, shortfall, -np.inf))] += 1
    return taken


def _occurrences(values: Ints) -> Ints:
    """How often each value has come before."""
    order = np.argsort(values, kind="stable")
    before = np.empty_like(values)
    before[order] = np.arange(len(values)) - np.searchsorted(values[order], values[order])
    return before


def _renamed(column: Column, copy: Ints) -> Column:
    """With new levels in every copy but the first: the next numbers, or A_2 for A."""
    codes, labels = as_categories(column)
    pairs, codes = np.unique(copy * len(labels) + codes, return_inverse=True)
    if not isinstance(column, Categories):
        return np.where(copy > 0, column.max() + 1 + codes - (pairs < len(labels)).sum(), column)
    joint = "_"
    while any(joint in label for label in labels):
        joint += "_"
    copies = (divmod(pair, len(labels)) for pair in pairs.tolist())
    return Categories(codes, [labels[k] + (f"{joint}{before + 1}" if before else "") for before, k in copies])


def _continued(values: Floats, count: int) -> Floats:
    """The sorted values, carried on in their usual step."""
    steps = np.sort(np.diff(values))
    step = steps[(len(steps) - 1) // 2] if len(steps) else 1
    return np.append(values, np.round(values[-1] + step * np.arange(1, count - len(values) + 1), 10))


def _in_step(name: str, column: Column, before: Floats, after: Floats) -> dict[str, Column]:
    """A column that is the resized one in other units, as years since the start are, goes on with it."""
    if isinstance(column, Categories) or not np.ptp(column):
        return {}
    first, last = before.argmin(), before.argmax()
    slope = (column[last] - column[first]) / (before[last] - before[first])
    line = [column[first] + slope * (values - before[first]) for values in (before, after)]
    return {name: line[1]} if np.abs(line[0] - column).max() < 1e-9 * np.ptp(column) else {}
