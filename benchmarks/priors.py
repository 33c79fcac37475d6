"""The least ESS per CPU second under each family of priors: our sampler beside general ones.

A peer takes the prior's numbers and its centring as data, so that it compiles once for all families.
"""

import argparse
import itertools

import numpy as np

import countlab
from benchmarks import peers
from benchmarks.measure import QUIET, Speed, pooled, print_header, print_machine, print_row, use_one_core
from countlab.models.prior_families import POSITIVE, POWERS, in_words
from tests.models.mixed.integration import grouped

GROUPS, ROWS = 5, 10
B_SD, INTERCEPT_SD = 2.5, 5
PRIORS = [
    {"sigma": {"distribution": "exponential", "mean": 1}},
    {"sigma": {"distribution": "half_normal", "sd": 1}},
    {"sigma": {"distribution": "half_t", "df": 3, "scale": 2.5}},
    {"sigma": {"distribution": "half_cauchy", "scale": 2.5}},
    {"sigma": {"distribution": "uniform", "low": 0, "high": 100}},
    {"sigma": {"distribution": "gamma", "shape": 0.001, "rate": 0.001, "of": "precision"}},
    {"sigma": {"distribution": "inverse_gamma", "shape": 1, "scale": 0.5}},
    {"sigma": {"distribution": "lognormal", "meanlog": -1, "sdlog": 1}},
    {"b": {"distribution": "t", "df": 1, "mean": 0, "scale": B_SD}},
]
OTHERWISE = PRIORS[0] | {"b": {"distribution": "normal", "sd": B_SD}}
OUR_SEEDS, PEER_SEEDS = range(1, 8), range(2, 5)
_NEARLY_NORMAL = 1e8  # So many degrees of freedom stand for a normal prior.


def data_set(groups, sd):
    rng = np.random.default_rng(0)
    data = grouped(rng, groups, ROWS, sd).assign(x=rng.normal(size=groups * ROWS))
    return data.assign(x=data["x"] - data["x"].mean())


def settings(priors, centred):
    """The numbers that `state` takes."""
    sigma = priors["sigma"]
    family = POSITIVE[sigma["distribution"]]
    density = family.density(*(sigma[name] for name in family.numbers))
    density = density.raised(1 / POWERS[sigma.get("of", "sd")])
    return np.array([*density[:6], 1 / density.high, priors["b"].get("df", _NEARLY_NORMAL), centred], float)


def state(api, data, numbers):
    """State `y ~ x + (1 | g)`. The sd is held as its log, or as its logit where it has an upper bound."""
    xp = api.xp
    exponent, rate, power, tail, curvature, centre, per_high, df, centred = (numbers[k] for k in range(9))
    b, free, raw = api.flat("b", (2,)), api.flat("free", ()), api.flat("raw", (data["g"].nunique(),))
    squeeze = xp.log1p(per_high * xp.exp(free))
    log_sd = free - squeeze
    decay = rate * xp.exp(power * log_sd)
    log_prior = (exponent + 1) * log_sd - squeeze - curvature * (log_sd - centre) ** 2 / 2
    log_prior -= xp.where(tail > 0, tail * xp.log1p(decay), decay)
    log_prior -= (b[0] / INTERCEPT_SD) ** 2 / 2 + (df + 1) / 2 * xp.log1p((b[1] / B_SD) ** 2 / df)
    standard = (raw - centred * b[0]) * xp.exp(-centred * log_sd)
    log_prior -= (standard**2).sum() / 2 + centred * data["g"].nunique() * log_sd
    u = api.keep("u", api.keep("sigma", xp.exp(log_sd)) * standard)
    linear = b[0] + b[1] * data["x"].to_numpy() + u[data["g"].to_numpy()]
    api.factor("posterior", log_prior + (data["y"].to_numpy() * linear - xp.exp(linear)).sum())


def numpyro_runs(data):
    """Return a function from the numbers and the kind of mass matrix to a run."""
    from benchmarks.peers.numpyro_engine import API, MCMC, NUTS, WARMUP, init_to_uniform, jax

    def chain(key, numbers, dense):
        start = init_to_uniform(radius=0.5)
        kernel = NUTS(lambda: state(API, data, numbers), dense_mass=dense, init_strategy=start)
        mcmc = MCMC(kernel, num_warmup=WARMUP, num_samples=peers.DRAWS, progress_bar=False)
        mcmc.run(key)
        return mcmc.get_samples()

    compiled = jax.jit(chain, static_argnums=2)

    def run(numbers, dense, seed, chains):
        drawn = [compiled(key, numbers, dense) for key in jax.random.split(jax.random.key(seed), chains)]
        return {name: np.stack([each[name] for each in drawn]) for name in ("b", "sigma", "u")}

    for dense in (False, True):
        run(settings(OTHERWISE, False), dense, 0, 4)
    return run


def nutpie_runs(data):
    from benchmarks.peers.nutpie_engine import API, nutpie, pm

    with pm.Model() as graph:
        state(API, data, pm.Data("numbers", settings(OTHERWISE, False)))
    compiled = nutpie.compile_pymc_model(graph)

    def run(numbers, dense, seed, chains):
        options = {"adaptation": "low_rank" if dense else "diag", "progress_bar": False, "save_warmup": False}
        model = compiled.with_data(numbers=numbers)
        trace = nutpie.sample(model, draws=peers.DRAWS, chains=chains, cores=1, seed=seed, **options)
        return {name: trace["posterior"][name].values for name in ("b", "sigma", "u")}

    run(settings(OTHERWISE, False), False, 0, 1)
    return run


def at_its_best(run, priors):
    """Try the four forms on one seed, and time the fastest on others."""

    def speed(form, seeds):
        centred, dense = form
        return Speed.of(lambda seed, chains: run(settings(priors, centred), dense, seed, chains), seeds)

    forms = itertools.product((False, True), repeat=2)
    return speed(max(forms, key=lambda form: speed(form, [1]).bulk), PEER_SEEDS)


def ours(data, priors):
    def run(seed, chains):
        arguments = {"priors": priors, "chains": chains, "seed": seed, "threads": 1, **QUIET}
        return countlab.fit("poisson", data, "y ~ x + (1 | g)", **arguments)

    run(0, 1)
    return Speed.of(
        run, OUR_SEEDS, unpack=lambda fit: {k: v.values for k, v in fit.trace["posterior"].items()}
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--groups", type=int, default=GROUPS)
    parser.add_argument("--sd", type=float, default=0.1)
    parser.add_argument("--peers", nargs="+", choices=peers.ENGINES, default=peers.ENGINES)
    options = parser.parse_args()
    use_one_core()
    print_machine(options.peers)
    data = data_set(options.groups, options.sd)
    runs = [{"numpyro": numpyro_runs, "nutpie": nutpie_runs}[engine](data) for engine in options.peers]
    print("Bulk (tail) ESS per CPU second, and each sampler's median of the sd.\n")
    print_header(
        "Prior", "countlab", *map(peers.ENGINES.get, options.peers), "Ratio to the better", "Medians"
    )
    for given in PRIORS:
        ((key, prior),) = given.items()
        speeds = [ours(data, OTHERWISE | given), *(at_its_best(run, OTHERWISE | given) for run in runs)]
        ratio = speeds[0].bulk / max(each.bulk for each in speeds[1:])
        medians = ", ".join(f"{np.median(pooled(each.runs)['sigma']):.3f}" for each in speeds)
        print_row(f"`{key}`: {in_words(prior)}", *speeds, f"{ratio:.1f}", medians)


if __name__ == "__main__":
    main()
