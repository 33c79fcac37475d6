"""The form in which each peer is fastest on each case. Run this file to search for them again."""

import argparse
import sys

import numpy as np

from benchmarks import peers
from benchmarks.measure import Speed, use_one_core
from benchmarks.peers import Form
from tests import references

BEST = {
    "cbpp_betabinomial": {"numpyro": "noncentred", "nutpie": "noncentred dense"},
    "cbpp_binomial": {"numpyro": "centred", "nutpie": "centred dense"},
    "monitoring_ar1": {"numpyro": "noncentred", "nutpie": "noncentred"},
    "salamanders_dispersion": {"numpyro": "centred", "nutpie": "centred dense"},
    "crossed": {"numpyro": "centred", "nutpie": "centred"},
    "epil_slopes": {"numpyro": "noncentred", "nutpie": "noncentred"},
    "fish_zip": {"numpyro": "centred dense", "nutpie": "centred dense"},
    "medpar_truncated": {"numpyro": "centred", "nutpie": "centred dense"},
    "mmmec_nested": {"numpyro": "noncentred", "nutpie": "noncentred"},
    "owls_nb1": {"numpyro": "centred dense", "nutpie": "centred dense"},
    "owls_zinb": {"numpyro": "centred dense", "nutpie": "centred dense"},
    "salamanders_hurdle": {"numpyro": "noncentred", "nutpie": "noncentred"},
    "salamanders_nb": {"numpyro": "centred dense", "nutpie": "centred dense"},
    "trial": {"numpyro": "noncentred dense", "nutpie": "noncentred"},
    "ztp_typical": {"numpyro": "centred", "nutpie": "centred"},
    "ztp_sparse": {"numpyro": "noncentred", "nutpie": "noncentred"},
    "ztnb_typical": {"numpyro": "centred", "nutpie": "centred"},
    "zip_nested_typical": {"numpyro": "centred", "nutpie": "centred"},
    "glmm_tutorial": {"numpyro": "centred", "nutpie": "centred"},
    "epil": {"numpyro": "noncentred", "nutpie": "noncentred"},
    "medpar": {"numpyro": "centred", "nutpie": "centred"},
}
MOST_DENSE = 70  # scalars: with many more, the first estimates of a dense mass matrix stall warm-up


def scalars(model, design):
    return sum(int(np.prod(parameter.shape(design))) for parameter in model.parameters)


def fastest(engine, problem, forms):
    """The best of these forms, by one chain of each."""
    speeds = {form: Speed.of(peers.build(engine, problem, form), [0], chains=1).bulk for form in forms}
    print(
        f"Pilots of {engine}:",
        ", ".join(f"{form} {speed:.0f}" for form, speed in speeds.items()),
        file=sys.stderr,
    )
    return max(forms, key=speeds.get)


def search(problem):
    """NumPyro's best form."""
    model, data, _ = problem
    has_effects = any(parameter.level == "lower" for parameter in model.parameters)
    forms = [
        Form(centred, dense)
        for centred in ((True, False) if has_effects else (True,))
        for dense in ((False, True) if scalars(model, data.design) <= MOST_DENSE else (False,))
    ]
    return fastest("numpyro", problem, forms)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(BEST))
    use_one_core()
    for case in parser.parse_args().cases:
        problem = references.problem(case)
        first = search(problem)
        # nutpie compiles slowly, so it is centred just where NumPyro is.
        second = fastest("nutpie", problem, [Form(first.centred, dense) for dense in (False, True)])
        print(f'"{case}": {{"numpyro": "{first}", "nutpie": "{second}"}},', flush=True)


if __name__ == "__main__":
    main()
