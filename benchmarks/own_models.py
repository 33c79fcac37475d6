"""A replicate of a model that is one function, beside a bare loop of its library that compiles once.

countlab's time includes simulating, diagnostics, summaries and files. A bare loop only simulates and samples.
"""

import argparse
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import nutpie
import pymc as pm
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS

import countlab
from benchmarks.measure import print_header, print_machine, print_row, timed, use_one_core
from countlab.study.definition.resolve import resolve_document
from countlab.study.replicates.batch_jobs import fit_batch, simulate_batch
from countlab.study.replicates.fitting import Fitter

SITES, ROWS = 12, 5
SITE = np.repeat(np.arange(SITES), ROWS)
CHAINS, WARMUP, DRAWS = 4, 400, 1000
STUDY = {
    "replicates": 1000,
    "design": {"factors": {"site": SITES}, "observations": ROWS, "covariates": {"x": "normal"}},
    "truth": {"mu": 1, "slope": 0.3, "sd": 0.5},
    "mcmc": {"chains": CHAINS, "warmup": WARMUP, "draws": DRAWS},
}


def in_numpyro(site, x, y=None):
    mu, slope = numpyro.sample("mu", dist.Normal(0, 1)), numpyro.sample("slope", dist.Normal(0, 1))
    sd = numpyro.sample("sd", dist.HalfNormal(1))
    with numpyro.plate("site", site.max() + 1):
        z = numpyro.sample("z", dist.Normal(0, 1))
    numpyro.sample("y", dist.Poisson(jnp.exp(mu + slope * x + sd * z[site])), obs=y)


def in_pymc(site, x, y=None):
    mu, slope, sd = pm.Normal("mu"), pm.Normal("slope"), pm.HalfNormal("sd")
    z = pm.Normal("z", dims="site")
    pm.Poisson("y", pm.math.exp(mu + slope * x + sd * z[site]), observed=y)


NUMPYRO, PYMC = countlab.from_numpyro(in_numpyro, ["site"]), countlab.from_pymc(in_pymc, ["site"])


def simulate(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=len(SITE))
    return x, rng.poisson(np.exp(1 + 0.3 * x + rng.normal(0, 0.5, SITES)[SITE]))


def numpyro_loop():
    @jax.jit
    def chain(key, x, y):
        mcmc = MCMC(NUTS(in_numpyro), num_warmup=WARMUP, num_samples=DRAWS, progress_bar=False)
        mcmc.run(key, SITE, x, y)
        return mcmc.get_samples()

    def replicate(seed):
        data = simulate(seed)
        return [jax.device_get(chain(key, *data)) for key in jax.random.split(jax.random.key(seed), CHAINS)]

    return replicate


def nutpie_loop():
    with pm.Model(coords={"site": range(SITES)}) as model:
        in_pymc(SITE, *map(pm.Data, ("x", "counts"), simulate(0)))
    compiled = nutpie.compile_pymc_model(model)

    def replicate(seed):
        x, y = simulate(seed)
        options = {"draws": DRAWS, "tune": WARMUP, "chains": CHAINS, "cores": 1, "progress_bar": False}
        return nutpie.sample(compiled.with_data(x=x, counts=y), seed=seed, save_warmup=False, **options)

    return replicate


def our_batches(name, folder):
    """Return what simulates, fits and stores a batch, as a study's jobs do."""
    study = resolve_document("study", STUDY | {"model": f"{__file__}:{name}"}, folder)
    [scenario] = study.scenarios.values()
    fitter = Fitter(scenario, scenario.method(None), folder)

    def batch(replicates):
        simulate_batch(study, folder, scenario, replicates)
        fit_batch(study, folder, [fitter], replicates, lambda record: None)

    return batch


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batches", type=int, default=5)
    parser.add_argument("--batch-size", type=int, default=20)
    options = parser.parse_args()
    use_one_core()
    print_machine(["numpyro", "nutpie"])
    print_header("Library", "countlab, ms", "Bare loop, ms", "Ratio")
    for library, name, loop in (
        ("NumPyro", "NUMPYRO", numpyro_loop),
        ("PyMC and nutpie", "PYMC", nutpie_loop),
    ):
        with tempfile.TemporaryDirectory() as folder:
            batch, replicate = our_batches(name, Path(folder)), loop()
            batch(range(1))
            replicate(0)
            ours = theirs = 0
            for first in range(1, options.batches * options.batch_size, options.batch_size):
                seeds = range(first, first + options.batch_size)
                ours += timed(batch, seeds)[1]
                theirs += timed(list, map(replicate, seeds))[1]
        scale = 1000 / (options.batches * options.batch_size)
        print_row(library, ours * scale, theirs * scale, f"{ours / theirs:.2f}")


if __name__ == "__main__":
    main()
