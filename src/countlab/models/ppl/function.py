"""A user's function, the arguments that it takes, and the arrays that a data set gives it."""

import inspect
import json
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from countlab.data import Categories, Design, Ints, Values
from countlab.errors import CountlabWarning, InputError, suggest

_RESERVED = ("chain", "draw", "replicate", "obs", "coef")


@dataclass(frozen=True, eq=False)
class Function:
    """Its arguments are `columns`, the `response`, and settings, which have `defaults`."""

    call: Callable[..., Any]
    name: str
    groups: tuple[str, ...]
    columns: tuple[str, ...]
    response: str
    defaults: Values

    @classmethod
    def read(cls, call: Callable[..., Any], groups: Sequence[str] | str, name: str | None) -> Self:
        if not callable(call):
            raise InputError(f"The model must be a function, not a {type(call).__name__}.")
        name = name or getattr(getattr(call, "func", call), "__name__", "model")
        groups = (groups,) if isinstance(groups, str) else tuple(dict.fromkeys(groups))
        for group in groups:
            if not isinstance(group, str) or group in _RESERVED:
                raise InputError(
                    f"groups cannot hold {group!r}. Give names other than {', '.join(_RESERVED)}."
                )
        defaults = {
            key: each.default
            for key, each in inspect.signature(call).parameters.items()
            if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
        }
        optional = [key for key, each in defaults.items() if each is None and key not in groups]
        if "y" not in defaults and len(optional) != 1:
            raise InputError(
                f"Model '{name}' has no argument for the counts, and so no observed site. Add `y=None`, and "
                "observe it."
            )
        response = "y" if "y" in defaults else optional[0]
        del defaults[response]
        columns = tuple(key for key in defaults if key in groups or defaults[key] is inspect.Parameter.empty)
        settings = {key: each for key, each in defaults.items() if key not in columns and _is_data(each)}
        return cls(call, name, groups, columns, response, settings)

    @contextmanager
    def explaining(self, settings: Values) -> Iterator[None]:
        """Turn any failure into one message, with the line of the user's file and the changed settings."""
        try:
            yield
        except (InputError, MemoryError):
            raise
        except Exception as error:
            file = getattr(
                getattr(getattr(self.call, "func", self.call), "__code__", None), "co_filename", ""
            )
            lines = [
                each.lineno for each in traceback.extract_tb(error.__traceback__) if each.filename == file
            ]
            place = f" at {Path(file).name}, line {lines[-1]}" if lines else ""
            changed = " and ".join(f"priors.{key} = {value}" for key, value in settings.items())
            cause = next(iter(str(error).strip().splitlines()), "")
            raise InputError(
                f"Model '{self.name}' failed{place}{f' with {changed}' if changed else ''}: "
                f"{type(error).__name__}: {cause}"
            ) from None


def as_json(value: Any) -> str:
    return json.dumps(value, default=lambda each: each.tolist(), allow_nan=False)


def _is_data(value: Any) -> bool:
    """Return whether a study file could hold a value, as it cannot hold a function."""
    with suppress(AttributeError, TypeError, ValueError):
        return bool(as_json(value))
    return False


@dataclass(frozen=True, eq=False)
class Inputs:
    """These are one data set's arrays for a function, and the way that compiled code takes them.

    A group or a column of text is held as codes. The `fixed` columns are constants of the compiled code,
    and the others are its arguments. With a `sizing`, which the library names, it takes any size of data set.
    """

    arrays: dict[str, np.ndarray]
    rows: int
    levels: dict[str, int]
    labels: dict[str, tuple[str, ...]]
    room: int = 0
    fixed: frozenset[str] = frozenset()
    sizing: str = ""

    @classmethod
    def of(cls, function: Function, design: Design, y: Ints | None = None) -> Self:
        factors = design.factors or {}
        known = {**design.columns, **factors}
        arrays = {}
        labels: dict[str, tuple[str, ...]] = {}
        for name in dict.fromkeys([*function.columns, *function.groups]):
            if name not in (factors if name in function.groups else known):
                raise InputError(
                    f"Model '{function.name}' reads '{name}', which no column supplies. "
                    f"{suggest(name, known)}"
                )
            column = known[name] if name in function.groups else design.columns[name]
            if isinstance(column, Categories):
                arrays[name] = column.codes.astype(np.int64)
                labels |= {} if name in function.groups else {name: tuple(column.levels)}
            else:  # Whole numbers can then serve as indices and as numbers of trials.
                is_whole = not (column % 1).any() and np.abs(column).max(initial=0) < 2**31
                arrays[name] = column.astype(np.int64 if is_whole else float)
        if y is not None:
            arrays[function.response] = np.asarray(y)
        levels = {name: len(factors[name].levels) for name in function.groups}
        return cls(arrays, design.rows, levels, labels, design.room)

    @cached_property
    def key(self) -> tuple[Any, ...]:
        """Inputs that agree in this can share compiled code."""
        arrays = [
            (name, each.dtype.kind, each.tobytes() if name in self.fixed else None)
            for name, each in self.arrays.items()
        ]
        return *arrays, *self.levels.items(), *self.labels.items(), self.sizing or self.rows

    def arguments(self, function: Function, symbols: Values) -> Values:
        """Return the function's arguments, given a library's symbol for each column that is not fixed."""
        found: Values = {function.response: None}
        for name in self.arrays.keys() & {*function.columns, function.response}:
            found[name] = given = self.arrays[name] if name in self.fixed else symbols[name]
            if labels := self.labels.get(name):
                found[name] = np.array(labels)[given] if name in self.fixed else _Labels(name, given, labels)
        return found

    def grown(self) -> Self:
        """Return inputs with more rows, and more levels of each group, all by different numbers."""
        extra = np.arange(1, len(self.levels) + 2)
        rows = np.concatenate([np.arange(self.rows), np.zeros_like(extra)])
        arrays = {name: each[rows] for name, each in self.arrays.items()}
        levels = {name: count + k for k, (name, count) in enumerate(self.levels.items(), 1)}
        for name, count in self.levels.items():
            arrays[name][self.rows :] = np.minimum(count - 1 + extra, levels[name] - 1)
        return replace(self, arrays=arrays, rows=len(rows), levels=levels)


class _Labels:
    """A column of text can be compared with a label, also where only its codes are known."""

    def __init__(self, name: str, codes: Any, labels: tuple[str, ...]):
        self.name, self.codes, self.labels = name, codes, labels

    def __eq__(self, label: object) -> Any:
        code = self.labels.index(label) if label in self.labels else -1
        if code < 0:
            message = f"The model compares '{self.name}' with {label!r}, which no row has."
            warnings.warn(f"{message} {suggest(str(label), self.labels)}", CountlabWarning, stacklevel=1)
        return (self.codes >= code) & (self.codes <= code)  # PyTensor's `==` compares no values.

    def __ne__(self, label: object) -> Any:
        return ~(self == label)


@contextmanager
def knowing_sizes(symbols: Values, levels: dict[str, int], **methods: Any) -> Iterator[None]:
    """Let a function ask a group's symbol for `max()` or `np.unique`, as it must to count the levels.

    Both libraries take only their own classes as indices, so each symbol belongs to a subclass for the while.
    """

    def of_group(count: int) -> Values:
        def in_numpy(self: Any, function: Any, types: Any, arguments: Any, options: Any) -> Any:
            is_known = function in (np.unique, np.max) and len(arguments) == 1 and not options
            return function(np.arange(count)) if is_known else function.__wrapped__(*arguments, **options)

        return {"max": lambda self: np.int64(count - 1), "__array_function__": in_numpy}

    classes: Values = {name: type(each) for name, each in symbols.items()}
    try:
        for name, parent in classes.items():
            if added := methods | (of_group(levels[name]) if name in levels else {}):
                symbols[name].__class__ = type(parent)(parent.__name__, (parent,), added | {"__slots__": ()})
        yield
    finally:
        for name, parent in classes.items():
            symbols[name].__class__ = parent
