"""A posterior with all that made it, and its form as a trace in ArviZ's schema."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn, Self

import numpy as np

from countlab.data import Design, Floats, Values
from countlab.errors import InputError
from countlab.fits.fitted import Fitted, describe_data, our_model
from countlab.fits.labels import arviz_order
from countlab.fits.trees import data_groups, data_of, labelled
from countlab.formula.recipe import Recipe
from countlab.io.netcdf import standard_attrs, to_json
from countlab.models.interface import Model, Parameter
from countlab.models.mixed.origins import UncentredPriors
from countlab.models.registry import BUILT_IN, get_model, is_ours, model_names
from countlab.models.sampling import Draws, Mcmc

if TYPE_CHECKING:
    import xarray as xr

_SWEEPS = ("sweeps_per_draw", "warmup_sweeps")


@dataclass(frozen=True, eq=False, kw_only=True)
class Posterior(Fitted):
    """A fit by MCMC."""

    priors: Values
    """Every setting has its value here, defaults too."""
    draws: Draws
    thinned: dict[str, Floats] = field(default_factory=dict)
    """These parameters were too large to keep at more than one draw in `every`."""
    every: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "model", self.model.bind(self.data.design, self.priors))

    @property
    def description(self) -> str:
        mcmc, data = self.draws.mcmc, describe_data(self.model, self.coding, self.data.design)
        return f"{data}; {mcmc.chains} x {mcmc.draws:,} draws by {self.draws.sampler}, seed {self.seed}"

    @cached_property
    def pooled_draws(self) -> Values:
        return {
            name: each.reshape(self.total_draws, *each.shape[2:])
            for name, each in self.draws.posterior.items()
        }

    @property
    def total_draws(self) -> int:
        return self.draws.mcmc.chains * self.draws.mcmc.draws

    @property
    def draw_shape(self) -> tuple[int, int]:
        return self.draws.mcmc.chains, self.draws.mcmc.draws

    @property
    def with_effects(self) -> Self:
        if not self.thinned:
            return self
        posterior = {name: draws[:, :: self.every] for name, draws in self.draws.posterior.items()}
        mcmc = replace(self.draws.mcmc, draws=next(iter(self.thinned.values())).shape[1])
        draws = Draws(posterior | self.thinned, {}, self.draws.sampler, mcmc, {}, {})
        return replace(self, draws=draws, thinned={}, every=1)

    def for_intervals(self, column: str = "") -> Fitted:
        return self.with_effects

    def scalars(self, parameter: Parameter) -> dict[str, Floats]:
        """Return each entry's draws, as (chain, draw), by its name."""
        draws = self.draws.posterior[parameter.name]
        flat = np.moveaxis(draws.reshape(*draws.shape[:2], -1), -1, 0)
        return dict(zip(self.names(parameter), flat, strict=True))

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
            "centred_priors": int(not isinstance(self.priors, UncentredPriors)),
            **self.coding.attrs,
            "inference_library": "countlab",
        }

    def _parameters_dataset(self, draws: dict[str, Floats]) -> xr.Dataset:
        ordered = map(
            self.model.parameter,
            arviz_order({p.name: p.dims for p in self.model.parameters if p.name in draws}),
        )
        return labelled(
            {
                p.name: (("chain", "draw", *p.dims), draws[p.name], {"level": p.level, "support": p.support})
                for p in ordered
            },
            self.data.design,
        )

    def _stats_dataset(self, stats: dict[str, Floats]) -> xr.Dataset:
        return labelled(
            {name: (("chain", "draw"), values) for name, values in stats.items()}, self.data.design
        )

    @classmethod
    def from_tree(cls, tree: xr.DataTree, model: Model | None = None) -> Posterior:
        """Read a trace that is `in_fitted_order`. A tree that is not one fit's trace raises KeyError."""
        attrs, data = tree.attrs, data_of(tree)
        model = _model_of(tree, model, data.design)
        dims = {parameter.name: parameter.dims for parameter in model.parameters}

        def arrays(group: str) -> Values:
            variables = tree.children[group].data_vars if group in tree else {}
            named = {str(name): each for name, each in variables.items()}
            return {name: each.transpose(..., *dims.get(name, ())).values for name, each in named.items()}

        sizes = tree["posterior"].sizes
        mcmc = Mcmc(sizes["chain"], sizes["draw"], int(attrs["warmup"]), int(attrs["thin"]))
        thinned = arrays("thinned_posterior")
        settings = json.loads(attrs["priors"])
        priors = {key: np.array(each) if isinstance(each, list) else each for key, each in settings.items()}
        if not attrs.get("centred_priors"):
            priors = UncentredPriors(priors)
        sweeps: dict[str, Any] = {key: tuple(json.loads(attrs.get(key, "[]"))) for key in _SWEEPS}
        draws = Draws(
            arrays("posterior"),
            arrays("sample_stats"),
            attrs["sampler"],
            mcmc,
            arrays("warmup_posterior"),
            arrays("warmup_sample_stats"),
            **sweeps,
        )
        return cls(
            model=model,
            data=data,
            seed=int(attrs["seed"]),
            recipe=Recipe.from_attrs(attrs, data.design),
            priors=priors,
            draws=draws,
            thinned=thinned,
            every=_thinning_of(tree) if thinned else 1,
        )


def _thinning_of(tree: xr.DataTree) -> int:
    """Return how many of the posterior's draws there are for each draw of the thinned parameters."""
    posterior, thinned = tree.children["posterior"].dataset, tree.children["thinned_posterior"].dataset
    every = int(thinned.attrs["every"])
    if not (
        posterior["draw"][::every].equals(thinned["draw"]) and posterior["chain"].equals(thinned["chain"])
    ):
        raise InputError(
            f"The trace was cut so that thinned_posterior no longer holds one in {every:,} of the "
            "posterior's draws, starting with the first. Cut both groups alike, from a draw that both have."
        )
    return every


def _model_of(tree: xr.DataTree, given: Model | None, design: Design) -> Model:
    """Find a trace's model. A trace never names code to run, so an unknown one has only its parameters."""
    name, variables = tree.attrs["model"], tree.children["posterior"].dataset.data_vars
    if given:
        model: Model | None = given
    elif tree.attrs.get("built_in", name in BUILT_IN):  # format 1 does not say, and had no formula models
        model = our_model(name)
    else:
        model = get_model(name) if name in model_names() and not is_ours(name) else None
    if model and model.name == name and model.for_columns:
        model = model.bind(design, json.loads(tree.attrs["priors"]))
    if model and model.name == name and set(variables) <= {parameter.name for parameter in model.parameters}:
        return model
    if given:
        raise InputError(f"The trace was fitted with a model '{name}' that is not the given '{given.name}'.")

    def draw_counts(*_: Any) -> NoReturn:
        raise InputError(f"This needs the code of model '{name}': use countlab.load(path, model=...).")

    parameters = (
        Parameter.stored(
            str(each.name), tuple(map(str, each.dims[2:])), each.attrs["support"], each.attrs["level"]
        )
        for each in variables.values()
    )
    return Model(name, tuple(parameters), draw_counts)
