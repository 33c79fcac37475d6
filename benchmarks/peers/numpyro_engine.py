"""NumPyro's NUTS in double precision, with each whole chain compiled."""

import os
from types import SimpleNamespace

import jax
import numpy as np
import numpyro
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_uniform

from benchmarks.peers import DRAWS
from benchmarks.peers.models import parameters, state
from benchmarks.peers.rows import merge
from countlab.system import cache_root

WARMUP = 500

os.environ.setdefault("XLA_FLAGS", "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1")
jax.config.update("jax_compilation_cache_dir", str(cache_root() / "jax"))
numpyro.enable_x64()

API = SimpleNamespace(
    xp=jax.numpy,
    lgamma=jax.scipy.special.gammaln,
    keep=numpyro.deterministic,
    factor=numpyro.factor,
    flat=lambda name, shape: numpyro.sample(name, dist.ImproperUniform(dist.constraints.real, (), shape)),
    normal=lambda name, mean, sd, shape: numpyro.sample(name, dist.Normal(mean, sd).expand(shape)),
    gamma=lambda name, a, rate, shape: numpyro.sample(name, dist.Gamma(a, rate).expand(shape)),
    beta=lambda name, a, b, shape: numpyro.sample(name, dist.Beta(a, b).expand(shape)),
    exponential=lambda name, rate: numpyro.sample(name, dist.Exponential(rate)),
)


def run_chain(key, model, rows, priors, form, draws=DRAWS, warmup=WARMUP):
    """One chain as a pure function, for `jax.jit`."""
    kernel = NUTS(
        lambda: state(API, model, rows, priors, form.centred),
        dense_mass=form.dense,
        init_strategy=init_to_uniform(radius=0.5),
    )
    chain = MCMC(kernel, num_warmup=warmup, num_samples=draws, progress_bar=False)
    chain.run(key)
    return chain.get_samples()


def run_chains(chain, model, priors, seed, chains):
    drawn = [chain(key) for key in jax.random.split(jax.random.key(seed), chains)]
    return parameters(model, priors, {name: np.stack([each[name] for each in drawn]) for name in drawn[0]})


def build(problem, form):
    model, data, priors = problem
    rows = merge(model, data, form.merged)
    chain = jax.jit(lambda key: run_chain(key, model, rows, priors, form)).lower(jax.random.key(0)).compile()
    jax.random.split(jax.random.key(0), 4)[0]  # compiles too
    return lambda seed, chains: run_chains(chain, model, priors, seed, chains)
