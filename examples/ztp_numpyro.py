"""The `ztp` model in NumPyro, as a method that returns draws. Needs the extra `numpyro`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer import MCMC, NUTS

numpyro.enable_x64()


def model(X, y, group, groups, sigma_beta, S0, nu):
    coefs = X.shape[1]
    mu_beta = numpyro.sample("mu_beta", dist.Normal(0, sigma_beta).expand([coefs]).to_event())
    root = numpyro.sample("root", dist.WishartCholesky(nu, rate_matrix=S0 * jnp.eye(coefs)))
    Sigma = numpyro.deterministic("Sigma", jnp.linalg.inv(root @ root.T))
    with numpyro.plate("group", groups):
        beta = numpyro.sample("beta", dist.MultivariateNormal(mu_beta, Sigma))
    log_rate = (X * beta[group]).sum(axis=1)
    rate = jnp.exp(log_rate)
    numpyro.factor("y", (y * log_rate - rate - jnp.log(-jnp.expm1(-rate))).sum())


# A worker process serves many data sets, so compiling the whole run once pays for itself.
@partial(jax.jit, static_argnames=("groups", "warmup", "draws"))
def run_chains(keys, X, y, group, groups, priors, warmup, draws):
    def run_chain(key):
        mcmc = MCMC(NUTS(model), num_warmup=warmup, num_samples=draws, progress_bar=False)
        mcmc.run(key, X, y, group, groups, *priors)
        return mcmc.get_samples()

    return jax.lax.map(run_chain, keys)


def fit(data, rng, sigma_beta=5.0, S0=1.0, nu=None, chains=4, warmup=300, draws=500):
    covariates = data.drop(columns=["y", "group"])
    X = np.column_stack([np.ones(len(data)), covariates])
    group, labels = pd.factorize(data["group"])
    priors = (float(sigma_beta), float(S0), float(nu or X.shape[1] + 1))
    keys = jax.random.split(jax.random.key(rng.integers(2**32)), chains)
    samples = run_chains(keys, X, data["y"].to_numpy(), group, len(labels), priors, warmup, draws)
    return {name: samples[name] for name in ("mu_beta", "Sigma", "beta")}
