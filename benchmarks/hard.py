"""The tuned samplers beside NumPyro on hard data: whether they agree, and the ratio of their speeds."""

import argparse
import re

import numpy as np

from benchmarks import peer_numpyro
from benchmarks.measure import Speed, check, least_ess, pooled, print_header, print_row, timed, use_one_core
from countlab.diagnostics import summarise
from countlab.models.sampling import Mcmc, sample
from tests.check_posterior import LEAST_ESS
from tests.hard_cases import CASES, PAIRS

MOST_CHAINS = 16  # of the peer, to give it the ESS that the comparison needs
# Where data fix some direction very closely, the non-centred form takes minutes and gets nowhere.
CENTRED_ONLY = "huge_counts|as_recorded (zt|zip)"
# NumPyro ends no pair of chains here in half an hour, so a long run of `textbook` stands in for it.
BEYOND_NUMPYRO = ("2000_groups", "zip_nested")


def as_reference(draws, design):
    """Our draws in the form of the reference posteriors."""
    parameters = {}
    for name, values in draws.items():
        quantiles = np.quantile(values, [0.05, 0.5, 0.95], axis=(0, 1))
        summary = summarise(values)
        ess = np.minimum(summary["ess_bulk"], summary["ess_tail"])
        parameters[name] = dict(zip(("q05", "q50", "q95", "ess"), (*quantiles, ess), strict=True))
    return {"coords": {"coef": list(design.coefs)}, "parameters": parameters}


def run_peer(problem, forms, keep, population):
    """Its better form by one chain of each, and then that form's speed and population-level draws."""

    def chain(run, seed):
        draws, seconds = timed(run, seed, 1)
        return {name: draws[name] for name in keep}, seconds

    def speed(chains):
        return least_ess(pooled([draws for draws, _ in chains]))[0] / sum(seconds for _, seconds in chains)

    runs = {centred: peer_numpyro.build(*problem, centred, draws=1000) for centred in forms}
    pilots = {centred: [chain(run, 0)] for centred, run in runs.items()}
    centred = max(forms, key=lambda form: speed(pilots[form]))
    chains = pilots[centred]
    while True:
        chains.append(chain(runs[centred], len(chains)))
        draws = pooled([{name: draws[name] for name in population} for draws, _ in chains])
        if least_ess(draws).min() > 1.5 * LEAST_ESS or len(chains) == MOST_CHAINS:
            return centred, speed(chains), draws


def measure(case, name):
    model, data, priors = problem = CASES[case].build(name)
    population = [parameter.name for parameter in model.parameters if parameter.level == "population"]
    keep = population if len(data.design.groups) > 1000 else [p.name for p in model.parameters]
    forms = [True] if re.match(CENTRED_ONLY, f"{case} {name}") else [True, False]
    if (case, name) == BEYOND_NUMPYRO:
        mcmc = Mcmc(warmup=5000, thin=60)
        peer_draws = sample(*problem, seed=0, sampler="textbook", mcmc=mcmc, keep=keep).posterior
        centred, theirs = True, np.nan
    else:
        centred, theirs, peer_draws = run_peer(problem, forms, keep, population)

    def run(seed, chains):
        return sample(model, data, priors, seed=seed, mcmc=Mcmc(chains), keep=keep).posterior

    sample(model, data, priors, seed=0, mcmc=Mcmc(1, 1, 0))
    ours = Speed.of(run, [1, 2, 3] if keep != population else [1])
    reference = as_reference({key: ours.runs[0][key] for key in population}, data.design)
    agrees, figures = check(model, data.design, peer_draws, reference)
    return (
        ours.bulk,
        theirs,
        "yes" if centred else "no",
        ours.bulk / theirs,
        "yes" if agrees else "NO",
        figures,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="a regular expression for 'case model'")
    pattern = parser.parse_args().pattern
    use_one_core()
    print_header("case", "model", "tuned", "NumPyro", "centred", "ratio", "agree", "comparison")
    for case, name in PAIRS:
        if re.search(pattern, f"{case} {name}"):
            print_row(case, name, *measure(case, name))


if __name__ == "__main__":
    main()
