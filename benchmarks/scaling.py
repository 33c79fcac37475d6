"""A fit's time and peak memory: as the rows and groups grow, on two large data sets, and from the shell."""

import argparse
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import countlab
from benchmarks.measure import QUIET, print_header, print_machine, print_row, timed
from countlab.diagnostics import summarise
from countlab.models.registry import FORMULA_MODELS, get_model
from countlab.system import CACHE_VARIABLE
from tests import references

SIZES = ((20, 10_000), (20, 100_000), (200, 100_000), (200, 1_000_000))  # groups and rows
STEPS = {"rows": (0, 1), "groups": (0, 2), "rows again": (2, 3)}  # tenfold, from one size to another
FORMULA_SIZES = ((300, 6000), (300, 60_000), (3000, 6000), (3000, 60_000))  # sites and rows
FORMULA_STEPS = {"rows": (0, 1), "sites": (0, 2), "both": (0, 3)}
SUBGROUPS, OBSERVERS = 5, 20
CROSSED = "y ~ x + (1 | site) + (1 | observer)"
SEEDS = (1, 2, 3)


def alone(function, *arguments):
    """The result of a call in a new process, and that process's peak memory in MB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def _with_peak(function, *arguments):
    warnings.simplefilter("ignore", countlab.CountlabWarning)
    return function(*arguments), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def crossed_table(sites, observers, rows, seed):
    """Negative binomial counts. Each row has an observer drawn at random, which fills the factor in."""
    rng = np.random.default_rng(seed)
    site, observer, x = np.arange(rows) % sites, rng.integers(observers, size=rows), rng.standard_normal(rows)
    log_mean = 1 + 0.3 * x + rng.normal(0, 0.5, sites)[site] + rng.normal(0, 0.3, observers)[observer]
    y = rng.poisson(rng.gamma(2, np.exp(log_mean) / 2))
    return pd.DataFrame({"y": y, "x": x, "site": site, "observer": observer})


def simulated(name, groups, rows, seed):
    """The arguments of a fit."""
    model = get_model(name)
    if model.for_design:
        return {"data": crossed_table(groups, OBSERVERS, rows, seed), "formula": CROSSED}
    design = {"groups": groups, "observations": rows // groups}
    if "subgroup" in model.levels:
        design |= {"subgroups": SUBGROUPS, "observations": rows // groups // SUBGROUPS}
    frame, _ = countlab.simulate(name, design=design, truth=model.example_truth, seed=seed)
    return {"data": frame, "formula": "y ~ x1", **{level: level for level in model.levels}}


def short_fit_seconds(name, groups, rows):
    def seconds(groups, rows, seed):
        arguments = simulated(name, groups, rows, seed)
        return timed(lambda: countlab.fit(name, **arguments, draws=100, seed=seed, threads=1, **QUIET))[1]

    seconds(4, 100, 0)
    return np.mean([seconds(groups, rows, seed) for seed in SEEDS])


def growth(names, units, sizes, steps):
    titles = (f"{groups:,} {units}, {rows:,} rows" for groups, rows in sizes)
    print_header("model", *titles, *(f"10 times: {step}" for step in steps))
    for name in names:
        alone(short_fit_seconds, name, 4, 100)  # compiling would count in the peak
        costs = [alone(short_fit_seconds, name, *size) for size in sizes]
        ratios = (f"{costs[large][0] / costs[small][0]:.1f}" for small, large in steps.values())
        print_row(f"`{name}`", *(f"{seconds:.2f} s, {peak:,.0f} MB" for seconds, peak in costs), *ratios)


def default_fit(case):
    """Its time on the clock and of the CPU, and the worst diagnostics of its population-level parameters."""
    if case == "crossed":
        data, formula = crossed_table(2000, 300, 100_000, seed=1), CROSSED
    else:
        data, formula = case, "docvis ~ age + female + outwork + (1 | id)"
    start = time.perf_counter()
    fit, seconds = timed(
        lambda: countlab.fit("negbinomial", data, formula, seed=1, threads=2, progress=False)
    )
    clock = time.perf_counter() - start
    summaries = [summarise(fit.trace["posterior"][name].values) for name in ("b", "sigma", "alpha")]
    rhat, ess = (np.concatenate([s[key] for s in summaries], axis=None) for key in ("rhat_rank", "ess_bulk"))
    return clock, seconds, f"{rhat.max():.3f}", float(ess.min())


def large():
    alone(short_fit_seconds, "negbinomial", 4, 100)
    print_header("data", "seconds", "CPU seconds", "largest R-hat", "least bulk ESS", "MB")
    for case in ("COUNT::rwm5yr", "crossed"):
        figures, peak = alone(default_fit, case)
        print_row(case, *figures, peak)


def shell():
    """`countlab fit` with an empty cache, again, and then with every other formula model."""
    case = references.fit_arguments("salamanders_nb")
    with tempfile.TemporaryDirectory() as folder:
        environment, table = os.environ | {CACHE_VARIABLE: folder}, case["data"]

        def run(model, formula, *options):
            table[table["count"] >= get_model(model).min_count].to_csv(
                Path(folder) / "table.csv", index=False
            )
            command = [
                sys.executable,
                "-m",
                "countlab",
                "fit",
                model,
                "table.csv",
                "--formula",
                formula,
                *options,
            ]
            start = time.perf_counter()
            done, seconds = timed(
                lambda: subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
            )
            return time.perf_counter() - start, seconds, b"compiling" in done.stderr

        first, *later = (run(case["model"], case["formula"]) for _ in range(6))
        others = [
            run(name, "count ~ mined + (1 + cover | site) + (1 | spp)", "--draws", "50")
            for name in FORMULA_MODELS
        ]
    print_header("`countlab fit` of `salamanders_nb`", "seconds", "CPU seconds")
    for title, figures in (
        ("first, with compiling", first),
        ("later (the median of five)", np.median(later, axis=0)),
    ):
        print_row(title, *(f"{seconds:.1f}" for seconds in figures[:2]))
    print(
        f"\nWith another formula, {sum(each[2] for each in others)} of {len(others)} models compiled again."
    )


PARTS = {
    "formulas": lambda: growth(["negbinomial"], "sites", FORMULA_SIZES, FORMULA_STEPS),
    "large": large,
    "shell": shell,
    "row_effects": lambda: growth(["poisson_glmm"], "groups", SIZES[:2], {"rows": STEPS["rows"]}),
    "varying": lambda: growth(["ztp", "ztnb", "zip_nested"], "groups", SIZES, STEPS),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parts = parser.parse_args().parts
    print_machine()
    for part in parts:
        print()
        PARTS[part]()


if __name__ == "__main__":
    main()
