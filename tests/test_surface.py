"""The names that the manual has shown to users, which every later release must keep.

surface.txt lists them. A line `python ...` has one name in `countlab`, with any arguments: those before a
`*` keep their positions. Any other line has an owner, a colon, and names that the owner must still offer.
Nothing else is promised, and new names need no line to pass.
"""

import ast
import dataclasses
import inspect
from functools import cache, reduce
from pathlib import Path

import pytest
import typer

import countlab
from countlab.cli.commands import app
from countlab.models.registry import BUILT_IN, FORMULA_MODELS, get_model
from countlab.study.keys.settings import Study

LINES = Path(__file__).with_name("surface.txt").read_text(encoding="utf-8").splitlines()


def keeps_python_name(entry):
    """Return whether a name such as `Fit.aic`, or a call such as `load(path, *, model)`, still works."""
    path, bracket, arguments = entry.partition("(")
    *owners, name = path.split(".")
    owner = reduce(getattr, owners, countlab)
    if not bracket:
        fields = dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ()
        return hasattr(owner, name) or name in [field.name for field in fields]
    if not hasattr(owner, name):
        return False
    promised = ast.parse(f"def _({arguments}: ...").body[0].args
    positional = [each.arg for each in promised.args]
    keywords = [each.arg for each in promised.kwonlyargs]
    now = [
        each for each in inspect.signature(getattr(owner, name)).parameters.values() if each.name != "self"
    ]
    now = [each for each in now if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    by_position = [each.name for each in now if each.kind is each.POSITIONAL_OR_KEYWORD]
    required = {each.name for each in now if each.default is each.empty}
    return (
        by_position[: len(positional)] == positional
        and set(keywords) <= {each.name for each in now}
        and required <= {*positional, *keywords}
    )


def key_paths(node, definitions, path=()):
    """Yield the dotted path of each key below a node of the study file's schema."""
    if "$ref" in node:
        node = definitions[node["$ref"].rpartition("/")[2]]
    for key, field in node.get("properties", {}).items():
        yield ".".join((*path, key))
        yield from key_paths(field, definitions, (*path, key))
    for form in node.get("anyOf", ()):
        yield from key_paths(form, definitions, path)
    if isinstance(entry := node.get("additionalProperties"), dict):
        yield from key_paths(entry, definitions, (*path, "NAME"))
    if "items" in node:
        yield from key_paths(node["items"], definitions, path)


@cache
def offered():
    """Return the names that each owner has now."""
    schema = Study.model_json_schema()
    names = {"study keys": set(key_paths(schema, schema["$defs"])), "models": {*BUILT_IN, *FORMULA_MODELS}}
    for name, command in typer.main.get_command(app).commands.items():
        names[f"countlab {name}"] = {flag for option in command.params for flag in option.opts}
    for name in names["models"]:
        model = get_model(name)
        names[f"parameters of {name}"] = {parameter.name for parameter in model.parameters}
        names[f"priors of {name}"] = {prior.key for prior in model.priors}
        names[f"samplers of {name}"] = set(model.samplers)
    return names


def is_kept(line):
    if line.startswith("python "):
        return keeps_python_name(line.removeprefix("python "))
    owner, _, names = line.partition(":")
    return owner in offered() and set(names.split()) <= offered()[owner]


def test_all_that_the_manual_has_shown_is_kept():
    assert [line for line in LINES if line and not is_kept(line)] == []


@pytest.mark.parametrize(
    "line",
    [
        "python Fit.lost",
        "python Design.lost",
        "python lost(path)",
        "python load(path, *, lost)",
        "python load(path, model)",
        "python fit(data, model, formula)",
        "python fit(model)",
        "python fit(model, data, formula, *, family)",
        "countlab fit: --seed --lost",
        "countlab lost:",
        "study keys: methods.df",
        "priors of zip: lost",
    ],
)
def test_a_name_that_is_lost_or_moved_is_noticed(line):
    assert not is_kept(line)
