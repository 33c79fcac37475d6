"""One fit with all that made it, and its form as a trace in ArviZ's schema."""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NoReturn

import numpy as np

from countlab.data import CountData, Design, Floats, Values
from countlab.errors import InputError
from countlab.fits.labels import arviz_order, scalar_names
from countlab.formula.planning import GENERAL_MODELS
from countlab.formula.recipe import Recipe
from countlab.io.designs import design_variables, read_design
from countlab.io.netcdf import standard_attrs, to_json
from countlab.models.interface import Model, Parameter
from countlab.models.mixed.family import Family, family_of
from countlab.models.registry import (
    BUILT_IN,
    FORMULA_MODELS,
    built_in_model,
    get_model,
    is_ours,
    model_names,
)
from countlab.models.sampling import Draws, Mcmc

if TYPE_CHECKING:
    import xarray as xr

Scale = Literal["identity", "log", "logit"]
"""Where a normal interval suits a quantity."""
_SWEEPS = ("sweeps_per_draw", "warmup_sweeps")


@dataclass(frozen=True, eq=False)
class Fitted:
    """`priors` are resolved. `attrs` are further attributes for the trace. Without a `recipe`, the data is
    taken to have the columns that `to_frame` gives it. `thinned` holds the parameters that were too large to
    keep at more than one draw in `every`."""

    model: Model
    data: CountData
    priors: Values
    draws: Draws
    seed: int
    recipe: Recipe | None = None
    attrs: dict[str, Any] = field(default_factory=dict)
    thinned: dict[str, Floats] = field(default_factory=dict)
    every: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "model", self.model.bind(self.data.design))

    @cached_property
    def built_in(self) -> bool:
        """A user's model may have one of our names."""
        ours = _built_in(self.model.name)
        return ours is not None and ours.draw_counts == self.model.draw_counts

    @property
    def family(self) -> Family | None:
        return family_of(self.model)

    @property
    def nearest_family(self) -> Family | None:
        """That of the formula model which is nearest to the fitted one. None for a user's model."""
        general = _built_in(GENERAL_MODELS.get(self.model.name, "")) if self.built_in else None
        return family_of(general or self.model)

    @cached_property
    def is_finite(self) -> bool:
        return all(np.isfinite(draws.sum()) for draws in self.draws.posterior.values())

    @property
    def with_effects(self) -> Fitted:
        """The fit at those draws that have every group effect."""
        if not self.thinned:
            return self
        posterior = {name: draws[:, :: self.every] for name, draws in self.draws.posterior.items()}
        mcmc = replace(self.draws.mcmc, draws=next(iter(self.thinned.values())).shape[1])
        draws = Draws(posterior | self.thinned, {}, self.draws.sampler, mcmc, {}, {})
        return replace(self, draws=draws, thinned={}, every=1)

    @property
    def coding(self) -> Recipe:
        return self.recipe or Recipe.of_design(self.data.design)

    @property
    def description(self) -> str:
        mcmc, data = self.draws.mcmc, describe_data(self.model, self.coding, self.data.design)
        return f"{data}; {mcmc.chains} x {mcmc.draws:,} draws by {self.draws.sampler}, seed {self.seed}"

    @property
    def is_posterior(self) -> bool:
        return True

    @property
    def parameters(self) -> list[Parameter]:
        """Those whose draws were kept."""
        return [parameter for parameter in self.model.parameters if parameter.name in self.draws.posterior]

    @property
    def population(self) -> list[Parameter]:
        return [parameter for parameter in self.parameters if parameter.level == "population"]

    @property
    def total_draws(self) -> int:
        return self.draws.mcmc.chains * self.draws.mcmc.draws

    @property
    def pooled_draws(self) -> dict[str, Floats]:
        """Arrays of (draw, ...), with one chain after another."""
        return {name: each.reshape(-1, *each.shape[2:]) for name, each in self.draws.posterior.items()}

    def names(self, parameter: Parameter) -> list[str]:
        return scalar_names(parameter.name, parameter.dims, self.data.design.coords)

    def distinct_names(self, *parameters: Parameter) -> list[str]:
        """The parameters' scalars, with each off-diagonal entry of a covariance once."""
        found = []
        for parameter in parameters:
            names = np.array(self.names(parameter), dtype=object).reshape(parameter.shape(self.data.design))
            if parameter.support == "covariance":
                names = names[(..., *np.triu_indices(names.shape[-1]))]
            found += names.ravel().tolist()
        return found

    def scalars(self, parameter: Parameter) -> dict[str, Floats]:
        """Each entry's draws (chain, draw) by name."""
        draws = self.draws.posterior[parameter.name]
        flat = np.moveaxis(draws.reshape(*draws.shape[:2], -1), -1, 0)
        return dict(zip(self.names(parameter), flat, strict=True))

    def each_draw(self, most: int | None = None) -> Iterator[Values]:
        """Every draw, chain by chain, or `most` of them evenly spaced."""
        count = min(most or self.total_draws, self.total_draws)
        for position in np.arange(count) * self.total_draws // count:
            where = divmod(int(position), self.draws.mcmc.draws)
            yield {name: draws[where] for name, draws in self.draws.posterior.items()}

    def for_intervals(self, column: str = "") -> Fitted:
        """The draws that `centre_and_ends` wants, for a quantity that describes some column's effect."""
        return self.with_effects

    def centre_and_ends(self, draws: Floats, interval: float, scale: Scale = "identity") -> Floats:
        """The estimate and interval of a quantity, from its value at `each_draw`."""
        return np.quantile(draws, [0.5, (1 - interval) / 2, (1 + interval) / 2], axis=0)

    def dataset(self, variables: dict[str, Any], design: Design | None = None) -> xr.Dataset:
        return labelled(variables, design or self.data.design)

    def to_tree(self) -> xr.DataTree:
        import xarray as xr

        draws = self.draws
        groups = {
            "posterior": self._parameters_dataset(draws.posterior).assign_attrs(self._attrs()),
            "sample_stats": self._stats_dataset(draws.stats),
            **data_groups(self.data),
        }
        if self.thinned:
            thinned = self._parameters_dataset(self.thinned)
            groups["thinned_posterior"] = thinned.assign_coords(
                draw=thinned["draw"] * self.every
            ).assign_attrs(every=self.every)
        if draws.warmup_posterior and draws.mcmc.warmup:
            groups["warmup_posterior"] = self._parameters_dataset(draws.warmup_posterior)
            groups["warmup_sample_stats"] = self._stats_dataset(draws.warmup_stats)
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs=self._attrs()), **groups})

    def _attrs(self) -> dict[str, Any]:
        return {
            **standard_attrs(
                model=self.model.name, priors=self.priors, sampler=self.draws.sampler, seed=self.seed
            ),
            **asdict(self.draws.mcmc),
            **{key: to_json(getattr(self.draws, key)) for key in _SWEEPS if getattr(self.draws, key)},
            "built_in": int(self.built_in),
            **self.coding.attrs,
            "inference_library": "countlab",
            **self.attrs,
        }

    def _parameters_dataset(self, draws: dict[str, Floats]) -> xr.Dataset:
        ordered = map(
            self.model.parameter,
            arviz_order({p.name: p.dims for p in self.model.parameters if p.name in draws}),
        )
        return self.dataset(
            {
                p.name: (("chain", "draw", *p.dims), draws[p.name], {"level": p.level, "support": p.support})
                for p in ordered
            }
        )

    def _stats_dataset(self, stats: dict[str, Floats]) -> xr.Dataset:
        return self.dataset({name: (("chain", "draw"), values) for name, values in stats.items()})

    @classmethod
    def from_tree(cls, tree: xr.DataTree, model: Model | None = None) -> Fitted:
        """Raises KeyError for a tree that is not one fit's trace."""
        attrs, data = tree.attrs, data_of(tree)
        thinned, posterior, stats, *warmup = (
            {str(name): each.values for name, each in tree[group].data_vars.items()} if group in tree else {}
            for group in (
                "thinned_posterior",
                "posterior",
                "sample_stats",
                "warmup_posterior",
                "warmup_sample_stats",
            )
        )
        mcmc = Mcmc(**{key: int(attrs[key]) for key in asdict(Mcmc())})
        priors = json.loads(attrs["priors"])
        sweeps: dict[str, Any] = {key: tuple(json.loads(attrs.get(key, "[]"))) for key in _SWEEPS}
        return cls(
            _model_of(tree, model),
            data,
            {key: np.array(value) if isinstance(value, list) else value for key, value in priors.items()},
            Draws(posterior, stats, attrs["sampler"], mcmc, *warmup, **sweeps),
            int(attrs["seed"]),
            Recipe.from_attrs(attrs, data.design),
            thinned=thinned,
            every=int(tree["thinned_posterior"].attrs["every"]) if thinned else 1,
        )


def describe_data(model: Model, recipe: Recipe, design: Design) -> str:
    units = "".join(
        f" in {design.sizes[grouping]:,} {grouping}s ({column})"
        for grouping, column in reversed(recipe.grouping.items())
    )
    factors = {term.factor: len(term.levels) for part in design.parts.values() for term in part.terms}
    units += "".join(f", {count:,} levels of {factor}" for factor, count in factors.items())
    further = "".join(f", {name} {text}" for name, text in recipe.further.items())
    return f"{model.name}, {recipe.formula}{further}; {design.rows:,} rows{units}"


def labelled(variables: dict[str, Any], design: Design) -> xr.Dataset:
    """Variables given as (dims, values), with the labels of each dimension that they use."""
    import xarray as xr

    labels = design.coords
    sizes = {
        dim: size
        for dims, values, *_ in variables.values()
        for dim, size in zip(dims, np.shape(values), strict=True)
    }
    coords = {
        dim: np.array(labels[dim], dtype=object) if isinstance(labels.get(dim), tuple) else np.arange(size)
        for dim, size in sizes.items()
    }
    return xr.Dataset(variables, coords | ({"obs": row_labels(design)} if "obs" in coords else {}))


def data_groups(data: CountData) -> dict[str, xr.Dataset]:
    import xarray as xr

    return {
        "observed_data": labelled({"y": (("obs",), data.y)}, data.design),
        "constant_data": xr.Dataset(design_variables(data.design), {"obs": row_labels(data.design)}),
    }


def data_of(tree: xr.DataTree) -> CountData:
    constants = tree.children["constant_data"].dataset
    design = read_design({name: each.values for name, each in constants.variables.items()})
    return CountData(
        tree.children["observed_data"].dataset["y"].values, replace(design, index=constants["obs"].values)
    )


def stored_model(name: str, given: Model | None) -> Model:
    if not (model := given or _built_in(name)) or model.name != name:
        raise InputError(f"This fit needs the code of model '{name}': use countlab.load(path, model=...).")
    return model


def row_labels(design: Design) -> np.ndarray:
    """The rows' own labels, as netCDF can hold them. Labels that repeat would confuse ArviZ, and give way."""
    labels = np.arange(design.rows) if design.index is None else np.asarray(design.index)
    labels = labels if labels.dtype.kind in "iufM" else np.array(list(map(str, labels)), dtype=object)
    return labels if len(set(labels.tolist())) == design.rows else np.arange(design.rows)


def _built_in(name: str) -> Model | None:
    return built_in_model(name) if name in FORMULA_MODELS else get_model(name) if name in BUILT_IN else None


def _model_of(tree: xr.DataTree, given: Model | None) -> Model:
    """A trace never names code to run, so an unknown model is known only by its parameters."""
    name, variables = tree.attrs["model"], tree.children["posterior"].dataset.data_vars
    if given:
        model: Model | None = given
    elif tree.attrs.get("built_in", name in BUILT_IN):  # format 1 does not say, and had no formula models
        model = _built_in(name)
    else:
        model = get_model(name) if name in model_names() and not is_ours(name) else None
    if model and model.name == name and set(variables) <= {parameter.name for parameter in model.parameters}:
        return model
    if given:
        raise InputError(f"The trace was fitted with a model '{name}' that is not the given '{given.name}'.")

    def draw_counts(*_: Any) -> NoReturn:
        raise InputError(f"This needs the code of model '{name}': use countlab.load(path, model=...).")

    parameters = (
        Parameter(str(each.name), tuple(map(str, each.dims[2:])), each.attrs["support"], each.attrs["level"])
        for each in variables.values()
    )
    return Model(name, tuple(parameters), draw_counts)
