"""The tuned samplers beside NumPyro on hard data: whether they agree, and the ratio of their speeds."""

import argparse
import re

import numpy as np
from scipy import stats

from benchmarks import peer_numpyro
from benchmarks.measure import Speed, pooled, print_header, print_row, use_one_core
from countlab.diagnostics import summarise
from countlab.models.sampling import Mcmc, sample
from tests.hard_cases import CASES, PAIRS

# NUTS wants the centred form where each unit's data fix its coefficients, and else the other.
WEAK = ("groups_of_one_or_two", "tiny_means", "no_variance_small_prior")
WEAK_FOR_GLMM = ("no_variance",)


def worst_z(ours, theirs):
    """Over three quantiles of each scalar, the share of the peer's draws under ours, in standard errors."""
    scores = []
    for name, draws in ours.items():
        for level in (0.1, 0.5, 0.9):
            quantile = np.quantile(draws, level, axis=(0, 1))
            below = [side <= quantile for side in (draws, theirs[name])]
            batches = [side.reshape(-1, 100, *side.shape[2:]).mean(axis=1) for side in below]
            error = np.hypot(*(stats.sem(side) for side in batches))
            scores.append(np.max(np.abs(batches[1].mean(axis=0) - level) / error))
    return max(scores)


def measure(case, name):
    model, data, priors = CASES[case].build(name)
    population = [parameter.name for parameter in model.parameters if parameter.level == "population"]
    keep = (
        population if len(data.design.groups) > 1000 else [parameter.name for parameter in model.parameters]
    )
    centred = case not in WEAK + WEAK_FOR_GLMM * (name == "poisson_glmm")
    peer = peer_numpyro.build(model, data, priors, centred, draws=1000)

    def run(seed, chains):
        return sample(model, data, priors, seed=seed, mcmc=Mcmc(chains), keep=keep).posterior

    sample(model, data, priors, seed=0, mcmc=Mcmc(1, 1, 0))
    ours = Speed.of(run, [1])
    theirs = Speed.of(peer, [1], chains=2, unpack=lambda draws: {key: draws[key] for key in keep})
    sides = [{key: pooled(side.runs)[key] for key in population} for side in (ours, theirs)]
    peer_ess = min(summarise(draws)["ess_bulk"].min() for draws in sides[1].values())
    return ours.bulk, theirs.bulk, ours.bulk / theirs.bulk, float(peer_ess), f"{worst_z(*sides):.1f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="a regular expression for 'case model'")
    pattern = parser.parse_args().pattern
    use_one_core()
    print_header("case", "model", "tuned", "NumPyro", "ratio", "NumPyro's population ESS", "worst z")
    for case, name in PAIRS:
        if re.search(pattern, f"{case} {name}"):
            print_row(case, name, *measure(case, name))


if __name__ == "__main__":
    main()
