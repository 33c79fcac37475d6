"""A mapping of keys is checked against its pydantic class, with one plain message for a mistake."""

from collections.abc import Collection, Iterator, Mapping
from difflib import get_close_matches
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError
from pydantic_core import ErrorDetails, PydanticKnownError

from countlab.errors import InputError, suggest
from countlab.formula import arithmetic
from countlab.formula.syntax import parse


class Keys(BaseModel):
    """A block of a study file. Its attribute docstrings become the schema's descriptions."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        use_attribute_docstrings=True,
    )


def evaluate_constant(value: Any) -> Any:
    """Return the number that a text such as "2/3" or "log(0.7)" stands for, and any other value as it is."""
    if not isinstance(value, str):
        return value
    try:
        number = arithmetic.constant(parse(value, "expression"))
    except InputError:
        return value
    return value if number is None else number


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"must be a number, not {str(value).lower()}")
    return evaluate_constant(value)


def _whole_number(value: Any) -> Any:
    number = _number(value)
    is_whole = isinstance(value, str) and isinstance(number, float) and number.is_integer()
    if is_whole:
        return int(value if value.isdecimal() else number)  # A long seed has more digits than a float.
    return number


Number = Annotated[float, BeforeValidator(_number)]
Positive = Annotated[float, Field(gt=0), BeforeValidator(_number)]
Share = Annotated[float, Field(gt=0, lt=1), BeforeValidator(_number)]
Whole = Annotated[int, Field(ge=0), BeforeValidator(_whole_number)]
Count = Annotated[int, Field(ge=1), BeforeValidator(_whole_number)]


def one_of(names: Collection[str]) -> Any:
    """Annotate a key whose value must be among some names, which may be registered after this call."""

    def check(value: Any) -> Any:
        if value not in list(names):
            raise PydanticKnownError("literal_error", {"expected": ", ".join(names)})
        return value

    return BeforeValidator(check, json_schema_input_type=Literal[tuple(names)])


Block = TypeVar("Block", bound=Keys)

# These are other programs' names for our keys, without dots and underscores.
_OTHER_NAMES = {
    other: key
    for key, others in {
        "replicates": "reps nrep nreps nsim nsims sims simulations repetitions",
        "draws": "iter niter iterations samples nsamples",
        "warmup": "burnin nburnin burn tune",
        "chains": "nchains",
        "model": "family",
        "zero": "ziformula zi",
        "observations": "n nobs rows",
        "keep": "missing dropout attrition",
        "interval": "level conflevel",
    }.items()
    for other in others.split()
}


def check_keys(block: type[Block], given: Any, where: str = "") -> Block:
    """Return the checked block. `where` starts each key in messages."""
    try:
        return block.model_validate(given)
    except ValidationError as error:
        # A union reports once for each of its forms: the one that got furthest is the one meant.
        problems = [(_key_of(problem, given), problem) for problem in error.errors()]
        path, problem = max(problems, key=lambda pair: _rank(*pair))
        raise InputError(_message(block, where, path, problem, given)) from None


def _key_of(problem: ErrorDetails, given: Any) -> list[Any]:
    """Return the keys that lead to a problem, without the names that pydantic gives to a union's forms."""
    path = []
    for step in problem["loc"]:
        is_index = isinstance(given, list) and step in range(len(given))
        is_key = isinstance(given, Mapping) and step in given
        if is_index or is_key:
            given = given[step]
            path.append(step)
    return [*path, problem["loc"][-1]] if problem["type"] == "missing" else path


def _rank(path: list[Any], problem: ErrorDetails) -> tuple[bool, int, bool]:
    """Rank problems for reporting: an unknown key first, then the deepest, and a wrong type last."""
    return problem["type"] == "extra_forbidden", len(path), not problem["type"].endswith("_type")


def _message(block: type[Keys], where: str, path: list[Any], problem: ErrorDetails, given: Any) -> str:
    shown = [where, *path] if where else path
    key = ".".join(f"[{step}]" if isinstance(step, int) else str(step) for step in shown).replace(".[", "[")
    value, kind = problem["input"], problem["type"]
    if kind == "extra_forbidden":
        meant = intended_key(block, path, given)
        beside = _block_at(block, path).model_fields
        remedy = f"Did you mean '{meant}'?" if meant else f"Choose from: {', '.join(beside)}."
        if meant in block.model_fields and meant not in beside:
            remedy = f"Did you mean '{meant}', outside {path[0]}?"
        return f"{key} is not a known key. {remedy}"
    if kind == "missing":
        return f"{key} is missing."
    if kind == "value_error":
        reason = str(problem["ctx"]["error"]).rstrip(".?")
        return f"{key}{' ' if reason.startswith('must') else ': '}{reason}.".lstrip(": ")
    if kind == "literal_error":
        choices = problem["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        return f"{key} cannot be {value!r}. {suggest(value, choices)}"
    if kind in ("model_type", "dict_type"):
        return f"{key or 'A study'} must be a mapping of keys to values, not {value!r:.60}."
    if kind == "too_short":
        return f"{key} is empty or too short."
    return f"{key}{problem['msg'].replace('Input should', ' must', 1)}, not {value!r:.60}."


def intended_key(block: type[Keys], path: list[Any], given: Any) -> str | None:
    """Guess what a path's unknown last key stands for: a key beside it, or the dotted path of another."""
    name = str(path[-1]).casefold()
    names = [name, _OTHER_NAMES.get(name.replace("_", "").replace(".", ""), name)]
    beside = {key: key for key in _block_at(block, path).model_fields}
    elsewhere: dict[str, str] = {}
    for steps in sorted([*_paths(block), *_given_paths(block, given)], key=len):
        elsewhere.setdefault(steps[-1].casefold(), ".".join(steps))
    for cutoff, known in ((1, beside), (1, elsewhere), (0.7, beside), (0.8, elsewhere)):
        for each in names:
            if nearest := get_close_matches(each, known, n=1, cutoff=cutoff):
                return known[nearest[0]]
    return next((key for key in beside if len(name) > 2 and key.startswith(name.removesuffix("s"))), None)


def _paths(block: type[Keys]) -> Iterator[list[str]]:
    """Yield the steps to every key of a block, and of the blocks within it."""
    for key, field in block.model_fields.items():
        yield [key]
        named = ["NAME"] if get_origin(field.annotation) is dict else []
        for inner in _blocks_in(field.annotation):
            yield from ([key, *named, *steps] for steps in _paths(inner))


def _given_paths(block: type[Keys], given: Any) -> Iterator[list[str]]:
    """Yield the steps to the keys that only a model knows."""
    for key in ("truth", "priors"):
        if key in block.model_fields and isinstance(given, Mapping) and isinstance(given.get(key), Mapping):
            yield from ([key, str(name)] for name in given[key])


def _block_at(block: type[Keys], path: list[Any]) -> type[Keys]:
    """Return the block that holds the last key of a path."""
    for step in path[:-1]:
        if step in block.model_fields:
            block = next(_blocks_in(block.model_fields[step].annotation), block)
    return block


def _blocks_in(annotation: Any) -> Iterator[type[Keys]]:
    if isinstance(annotation, type) and issubclass(annotation, Keys):
        yield annotation
    for argument in get_args(annotation):
        yield from _blocks_in(argument)
