"""Quadrature with 25 nodes beside lme4's glmer, and profile intervals beside glmmTMB's."""

import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import countlab
from benchmarks.measure import afresh, print_header, print_machine, print_row, timed, use_one_core
from tests.ml_references import AS_IN_GLMMTMB
from tests.references import DATA, table

_IN_R = """
suppressMessages({{library(lme4); library(glmmTMB)}})
data <- read.csv(commandArgs(trailingOnly = TRUE))
once <- function() sum(system.time(suppressWarnings({call}), gcFirst = FALSE)[1:2])
cat(min(once(), once()))
"""
_QUADRATURE = "coef(summary(glmer({formula}, data, {family}, nAGQ = 25)))"
_PROFILE = "confint(glmmTMB({formula}, data, {family}), method = 'uniroot', estimate = FALSE)"


def binary_pairs(count):
    rng = np.random.default_rng(1)
    g, x = np.repeat(np.arange(count), 2), rng.normal(size=2 * count)
    log_odds = 0.5 * x + rng.normal(0, 2, count)[g]
    return pd.DataFrame({"y": (rng.logistic(size=len(g)) < log_odds).astype(int), "x": x, "g": g})


def cases():
    """Yield each case's name, model, data and formula."""
    yield "epil", "poisson", table("MASS::epil"), "y ~ trt + lbase + (1 | subject)"
    yield "ohio", "binomial", table("geepack::ohio"), "resp ~ age + smoke + (1 | id)"
    herds = table("lme4::cbpp").astype({"period": str}).assign(period=lambda rows: "p" + rows["period"])
    yield "cbpp", "binomial", herds, "cbind(incidence, size - incidence) ~ period + (1 | herd)"
    yield "150 binary pairs", "binomial", pd.read_csv(DATA / "faults/binary_pairs.csv"), "y ~ x + (1 | g)"
    yield "1,000 binary pairs", "binomial", binary_pairs(1000), "y ~ x + (1 | g)"


def in_r(call, data):
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "data.csv"), index=False)
        command = ["Rscript", "-e", _IN_R.format(call=call), path]
        return float(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def here(*arguments, **options):
    fit = afresh(lambda: countlab.fit(*arguments, **AS_IN_GLMMTMB | options).summary())
    return min(timed(fit)[1] for _ in range(8))


def main():
    use_one_core()
    warnings.simplefilter("ignore")
    print_machine()
    print_header("Case", "Quadrature, ms", "glmer, ms", "Ratio", "Profiles, ms", "glmmTMB, ms", "Ratio")
    for name, model, data, formula in cases():
        cells = []
        for call, options in ((_QUADRATURE, {"quadrature": 25}), (_PROFILE, {"ci": "profile"})):
            ours = here(model, data, formula, **options)
            theirs = in_r(call.format(formula=formula, family=model), data)
            cells += [f"{1000 * ours:.1f}", 1000 * theirs, theirs / ours]
        print_row(name, *cells)


if __name__ == "__main__":
    main()
