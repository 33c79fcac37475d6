"""One whole chain as a JAX function: NumPyro's NUTS, and Metropolis steps for the discrete sites.

NumPyro can sum out only sites of finite support that no index reads, and its own Gibbs steps evaluate the
whole model for each entry. These steps move all the units of a site at once.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from numpyro.infer.hmc import hmc

from countlab.data import Values

_STEPS = 6


class Target(NamedTuple):
    """Both functions take the unconstrained continuous sites (`free`) and the discrete ones (`whole`).

    `units` gives each row's entry in each discrete site, or None if its entries must move one by one.
    """

    log_densities: Callable[[Values, Values], Values]
    values: Callable[[Values, Values], Values]
    units: Mapping[str, Any]


class Result(NamedTuple):
    """A chain is not exact if units that moved together turned out to depend on each other."""

    draws: Values
    acceptance: Any
    diverging: Any
    has_started: Any
    is_exact: Any


def run_chain(
    target: Target,
    warmup: int,
    draws: int,
    target_accept: float,
    free: Values,
    whole: Values,
    seed: Any,
    thin: Any,
) -> Result:
    def potential(whole: Values) -> Callable[[Values], Any]:
        return lambda free: -sum(jnp.sum(each) for each in target.log_densities(free, whole).values())

    start, transition = hmc(potential_fn_gen=potential)
    key, nuts_key = jax.random.split(jax.random.key(seed))
    first = start(
        free,
        warmup,
        target_accept_prob=target_accept,
        trajectory_length=None,
        model_args=(whole,),
        rng_key=nuts_key,
    )
    has_started = jnp.array(
        [jnp.isfinite(each).all() for each in jax.tree.leaves((first.potential_energy, first.z_grad))]
    ).all()

    def sweep(_: Any, carried: Any) -> Any:
        state, whole, key, is_exact, diverged = carried
        if whole:
            for name in whole:
                key, own = jax.random.split(key)
                whole, was_exact = _move(target, state.z, whole, name, own)
                is_exact &= was_exact
            energy, gradient = jax.value_and_grad(potential(whole))(state.z)
            state = state._replace(potential_energy=energy, z_grad=gradient)
        state = transition(state, model_args=(whole,))
        return state, whole, key, is_exact, diverged | state.diverging

    def step(carried: Any, row: Any) -> Any:
        sweeps = jnp.where(row < warmup, 1, thin) * (has_started & carried[-1])
        *carried, diverged = jax.lax.fori_loop(0, sweeps, sweep, (*carried, False))
        return tuple(carried), (carried[0].z, carried[1], carried[0].accept_prob, diverged)

    last, (free, whole, acceptance, diverging) = jax.lax.scan(
        step, (first, whole, key, True), jnp.arange(warmup + draws)
    )
    return Result(jax.vmap(target.values)(free, whole), acceptance, diverging, has_started, last[-1])


def _move(target: Target, free: Values, whole: Values, name: str, key: Any) -> tuple[Values, Any]:
    """Make Metropolis steps for one discrete site, and say whether its units were independent.

    Each unit is judged by its own terms of the log density. If those are all that it bears on, then the
    terms that were accepted are those of the final state.
    """
    units, shape = target.units[name], whole[name].shape

    def by_unit(value: Any) -> tuple[Any, Any]:
        """Return the log density that each entry is judged by, and the rest."""
        own, rest = jnp.zeros(shape), jnp.zeros(())
        for site, term in target.log_densities(free, whole | {name: value}).items():
            length = jnp.shape(term)[:1]
            if units is None:
                own += jnp.sum(term)
            elif length == units.shape and not (length == shape and site in (*free, *whole)):
                own += jax.ops.segment_sum(term.reshape(*length, -1).sum(axis=1), units, *shape)
            elif length == shape:
                own += term.reshape(*length, -1).sum(axis=1)
            else:
                rest += jnp.sum(term)
        return own, rest

    def step(carried: Any, noise: Any) -> Any:
        value, own = carried
        jump, threshold, entry = noise
        if units is None:
            jump *= (jnp.arange(value.size) == entry).reshape(shape)
        proposed, _ = by_unit(value + jump)
        accepted = threshold < proposed - own
        return (jnp.where(accepted, value + jump, value), jnp.where(accepted, proposed, own)), None

    size = whole[name].size
    steps = (_STEPS * size, *(1 for _ in shape)) if units is None else (_STEPS, *shape)
    spread, chance = jax.random.uniform(key, (2, *steps), minval=1e-12)
    # Half of the jumps are by 1, and a fifth by 5 or more, which suits a presence and an abundance alike.
    centred = 2 * spread - 1
    jumps = (jnp.sign(centred) * jnp.floor(1 / jnp.maximum(jnp.abs(centred), 1e-3))).astype(int)
    before, rest = by_unit(whole[name])
    noise = jumps, jnp.log(chance), jnp.arange(steps[0]) % size
    (value, own), _ = jax.lax.scan(step, (whole[name], before), noise)
    after, rest_after = by_unit(value)
    is_exact = jnp.allclose(own, after, rtol=1e-10) & jnp.allclose(rest, rest_after, rtol=1e-10)
    return whole | {name: value}, is_exact | (units is None)
