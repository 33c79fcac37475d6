"""Sandwiches, GEE and Firth's method in a study's replicate beside R, and how their cost grows."""

import argparse
import subprocess
import tempfile
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import countlab
from benchmarks.growth import mean_seconds
from benchmarks.measure import print_header, print_machine, print_row, use_one_core
from countlab.formula.frames import to_frame
from tests.studies import run_here

FORMULA, CLUSTERED = "y ~ treated + x", {"cluster": "site"}
TRUTH = {"b": [-0.5, 0.3, 0.3], "sigma": [0.5]}
_GLM = f"fit <- glm({FORMULA}, family, d)"
ANALYSES = {
    "CR0": ({"estimator": "ml", "se": "CR0", **CLUSTERED}, f"{_GLM}; vcovCL(fit, d$site, type = 'HC0')"),
    "CR2": ({"estimator": "ml", "se": "CR2", **CLUSTERED}, f"{_GLM}; vcovCL(fit, d$site, type = 'HC2')"),
    "CR3": ({"estimator": "ml", "se": "CR3", **CLUSTERED}, f"{_GLM}; vcovCL(fit, d$site, type = 'HC3')"),
    "gee": (
        {"estimator": "gee", **CLUSTERED},
        f"vcov(geeglm({FORMULA}, family, d, id = site, corstr = 'exch'))",
    ),
    "firth": ({"estimator": "firth"}, f"vcov(glm({FORMULA}, family, d, method = 'brglmFit'))"),
}
"""Each has the keys of our method, and R's code for a data frame `d`."""
_PEER_FITS = 20


def design(sites, rows):
    treated = {"distribution": "bernoulli", "per": "site", "balanced": True}
    return {
        "factors": {"site": sites},
        "observations": rows,
        "covariates": {"treated": treated, "x": "normal"},
    }


def seconds_in_r(tables, model, folder):
    """Return the CPU time of a fit and its covariance, in a warm loop over data frames that are in memory."""
    pd.concat(tables, keys=range(len(tables)), names=["replicate"]).to_csv(Path(folder) / "all.csv")
    lines = [
        f"library(sandwich); library(geepack); library(brglm2); family <- {model}",
        "all <- read.csv('all.csv'); tables <- split(all, all$replicate)",
        "best <- function(f) min(replicate(3, system.time(for (d in tables) f(d))[[1]])) / length(tables)",
        *(f"cat(best(function(d) {{{code}}}), '')" for _, code in ANALYSES.values()),
    ]
    done = subprocess.run(["Rscript", "-e", "\n".join(lines)], cwd=folder, check=True, capture_output=True)
    return dict(zip(ANALYSES, map(float, done.stdout.split()), strict=True))


def compare(model, sites, rows, replicates):
    """Each method has a study to itself, so that it shares no fit with another."""
    study = {
        "model": model,
        "formula": f"{FORMULA} + (1 | site)",
        "design": design(sites, rows),
        "truth": TRUTH,
    }
    with tempfile.TemporaryDirectory() as folder:
        ours = {}
        for name, (keys, _) in ANALYSES.items():
            methods = {name: {"formula": FORMULA, **keys}}
            results, _ = run_here(folder, **study, replicates=replicates, methods=methods)
            ours[name] = results.fits["cpu_seconds"].median()
        tables = [to_frame(results.data(replicate=k)[0]) for k in range(_PEER_FITS)]
        theirs = seconds_in_r(tables, model, folder)
    cells = (
        f"{1000 * ours[name]:.2f} / {1000 * theirs[name]:.1f} ({theirs[name] / ours[name]:.0f})"
        for name in ours
    )
    print_row(f"`{model}`, {sites} of {rows}", *cells)


def peak_bytes(function):
    tracemalloc.start()
    function()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak


def growth(formula, keys, sites):
    """Return the ratios of time and of memory for ten times the clusters, and for ten times their size."""

    def fit(*size):
        table, _ = countlab.simulate(
            "poisson", design(*size), TRUTH, formula=f"{FORMULA} + (1 | site)", seed=1
        )
        return partial(countlab.fit, "poisson", table, formula, **keys)

    small = fit(sites, 50)
    for large in (fit(10 * sites, 50), fit(sites, 500)):
        before, after = mean_seconds([small], [large])
        yield from np.char.mod("%.1f", [after / before, peak_bytes(large) / peak_bytes(small)])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=300)
    parser.add_argument("--only", choices=["speed", "growth"])
    options = parser.parse_args()
    use_one_core()
    warnings.simplefilter("ignore")
    print_machine()
    if options.only != "growth":
        print("\nCPU milliseconds a replicate: countlab / R (ratio)\n")
        print_header("clusters and their rows", *(f"`{name}`" for name in ANALYSES))
        for case in [("poisson", 10, 10), ("binomial", 30, 20), ("poisson", 40, 50)]:
            compare(*case, options.replicates)
    if options.only != "speed":
        print("\nRatios, from 1,000 clusters of 50 rows, or 100 with group terms\n")
        print_header(
            "analysis", "time, 10 times the clusters", "memory", "time, 10 times their size", "memory"
        )
        for name in ("CR0", "CR3", "gee", "firth"):
            print_row(f"`{name}`", *growth(FORMULA, ANALYSES[name][0], 1000))
        print_row("`CR0` with `(1 \\| site)`", *growth(f"{FORMULA} + (1 | site)", ANALYSES["CR0"][0], 100))


if __name__ == "__main__":
    main()
