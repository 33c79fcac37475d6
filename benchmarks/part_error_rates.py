"""The false-positive rates of the tests of parts and of overdispersion, near the edges.

Each edge is a study by `ml` in which the treatment does nothing in any part, and the model is right.
"""

import argparse
import tempfile
import warnings
from dataclasses import replace

import pandas as pd

from benchmarks.error_rates import Edge, beyond_limits
from tests.studies import run_here

_PLAIN = Edge(100, 1, sd=None)
_GROUPS = Edge(8, 10)
_TESTS = ("zero(treated)", "dispersion(treated)", "joint(treated)", "overdispersion()")
_INFLATED, _HURDLE = "zero_inflated_", "hurdle_"
EDGES = {
    "Zero inflation, 100 rows": (replace(_PLAIN, form=_INFLATED), "poisson", -1),
    "Zero inflation, 30 rows": (replace(_PLAIN, groups=30, form=_INFLATED), "poisson", -1),
    "Hardly any zero inflation": (replace(_PLAIN, form=_INFLATED), "poisson", -5),
    "Zero inflation, 8 groups": (replace(_GROUPS, form=_INFLATED), "poisson", -1),
    "A hurdle, 30 rows": (replace(_PLAIN, groups=30, form=_HURDLE), "poisson", -1),
    "A hurdle with few zeros": (replace(_PLAIN, form=_HURDLE), "poisson", -3),
    "Negative binomial, 100 rows": (_PLAIN, "negbinomial", None),
    "Negative binomial, 30 rows": (replace(_PLAIN, groups=30), "negbinomial1", None),
    "Dispersion near its limit": (replace(_PLAIN, near_limit=True), "negbinomial", None),
    "Beta-binomial, 8 groups": (_GROUPS, "betabinomial", None),
    "Poisson, 20 rows": (replace(_PLAIN, groups=20), "poisson", None),
    "Poisson, rare events": (replace(_PLAIN, intercept=-2.5), "poisson", None),
    "Poisson, 40 pairs": (Edge(40, 2), "poisson", None),
    "Binary outcomes": (replace(_PLAIN, binary=True, intercept=-2), "binomial", None),
}
"""Each has its design, its distribution, and the log odds of any zero part."""


def study(name):
    """Return the keys of an edge's study, in which the treatment is in every part."""
    edge, distribution, log_odds = EDGES[name]
    keys = edge.study(distribution) | {"tests": ["overdispersion()"]}
    if log_odds is not None:
        keys["truth"]["zero_b"] = [log_odds, 0]
        keys |= {"zero": "~ treated", "tests": [*keys["tests"], "zero(treated)", "joint(treated)"]}
    elif distribution not in ("poisson", "binomial"):
        keys["tests"] += ["dispersion(treated)", "joint(treated)"]
        return keys | {"methods": {"ml": {"estimator": "ml", "ci": "wald", "dispersion": "~ treated"}}}
    return keys | {"methods": {"ml": {"estimator": "ml", "ci": "wald"}}}


def false_positives(name, replicates):
    """Return each test's share of rejections. A fit that gives no p-value rejects nothing."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        rows = run_here(folder, **study(name), replicates=replicates, seed=1, mcmc=None)[0].estimates
    shares = (rows["p_value"] < 0.05).groupby(rows["parameter"]).mean()
    return {test: shares[f"test[{test}]"] for test in _TESTS if f"test[{test}]" in shares}


def too_many(rates, replicates):
    """Say whether any of some rates is clearly over the limit that all of `ml`'s tests have."""
    table = pd.DataFrame({"rate": list(rates), "fits": replicates}, ["false positives"] * len(rates))
    return not beyond_limits(table).empty


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1000)
    replicates, rates = parser.parse_args().replicates, []
    print("| Edge |", " | ".join(f"`{test}`" for test in _TESTS), "|")
    print("|---" * (1 + len(_TESTS)) + "|")
    for name in EDGES:
        found = false_positives(name, replicates)
        cells = (f"{100 * found[test]:.1f}" if test in found else "" for test in _TESTS)
        print(f"| {name} |", " | ".join(cells), "|", flush=True)
        rates += found.values()
    raise SystemExit(too_many(rates, replicates))


if __name__ == "__main__":
    main()
