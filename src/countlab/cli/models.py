"""`countlab models`."""

from typing import TYPE_CHECKING, Annotated

from typer import Argument

if TYPE_CHECKING:
    from countlab.models.interface import Model, Prior


def models(
    model: Annotated[str | None, Argument(metavar="[MODEL]", help="Default: all of them.")] = None,
) -> None:
    """List each model's parameters, priors and samplers."""
    from countlab.api.arguments import find_model
    from countlab.models.registry import FORMULA_MODELS, is_ours, model_names

    if model:
        print(_describe(find_model(model)))
        return
    family = [name for name in FORMULA_MODELS if is_ours(name)]
    others = (_describe(find_model(name)) for name in model_names() if name not in family)
    print("\n\n".join([*others, _describe_family([find_model(name) for name in family])]))


def _describe_family(family: list["Model"]) -> str:
    """The names, and once what the models have between them."""
    from countlab.models.mixed.family import family_of

    titles = {each.name: each.title.removesuffix(" regression") for each in map(family_of, family) if each}
    parts = {"models": titles}
    for model in family:
        for title, entries in _parts(model).items():
            parts.setdefault(title, {}).update(entries)
    head = [
        "Formula models: regressions with any group terms. `countlab models NAME` shows one.",
        "  nbinom2 and nbinom1 stand for negbinomial and negbinomial1. --zero gives a zero part's formula.",
    ]
    return "\n".join([*head, *_lines(parts)])


def _describe(model: "Model") -> str:
    lines = [f"{model.name}: {model.description}"]
    if model.levels:
        lines.append(f"  needs {' and '.join(f'--{grouping}' for grouping in model.levels)}")
    return "\n".join([*lines, *_lines(_parts(model))])


def _parts(model: "Model") -> dict[str, dict[str, str]]:
    return {
        "parameters": {
            p.name + (f" ({', '.join(p.dims)})" if p.dims else ""): p.description for p in model.parameters
        },
        "priors": {f"{prior.key} = {_default(prior)}": prior.description for prior in model.priors},
        "samplers": {
            name + (" (default)" if k == 0 else ""): sampler.description
            for k, (name, sampler) in enumerate(model.samplers.items())
        },
    }


def _lines(parts: dict[str, dict[str, str]]) -> list[str]:
    width, lines = max(len(name) for entries in parts.values() for name in entries), []
    for title, entries in parts.items():
        if entries:
            lines += [
                f"  {title}",
                *(f"    {name:{width}}  {text}".rstrip() for name, text in entries.items()),
            ]
    return lines


def _default(prior: "Prior") -> str:
    if prior.kind == "each":
        return "{}"
    if prior.kind == "any":
        return str(prior.default)
    if prior.kind == "distribution":
        return "null"
    if prior.default is None:
        return "coefficients + 1" if prior.kind == "wishart_dof" else "(no default)"
    return f"{prior.default:g} x identity" if prior.kind == "covariance" else f"{prior.default:g}"
