"""How a fit's CPU time and peak memory grow with the rows and the groups. Each size has its own process."""

import multiprocessing
import resource
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import countlab
from benchmarks.measure import print_header, print_row, timed
from countlab.models.registry import get_model
from tests.hard_cases import REGRESSIONS

SIZES = ((20, 10_000), (20, 100_000), (200, 100_000), (200, 1_000_000))  # groups and rows
STEPS = {"rows": (0, 1), "groups": (0, 2), "rows again": (2, 3)}  # tenfold, from one size to another
SUBGROUPS = 5
SEEDS = (1, 2, 3)


def measure(name, groups, rows):
    """The mean CPU seconds of a fit, and the process's peak in MB."""
    warnings.simplefilter("ignore", countlab.CountlabWarning)
    model = get_model(name)
    levels = {level: level for level in model.levels}

    def fit(groups, rows, seed):
        design = {"groups": groups, "observations": rows // groups}
        if "subgroup" in levels:
            design |= {"subgroups": SUBGROUPS, "observations": rows // groups // SUBGROUPS}
        frame, _ = countlab.simulate(name, design=design, truth=model.example_truth, seed=seed)
        settings = {"draws": 100, "seed": seed, "check": False, "progress": False, "threads": 1}
        return timed(lambda: countlab.fit(name, frame, "y ~ x1", **levels, **settings))[1]

    fit(4, 100, 0)
    seconds = np.mean([fit(groups, rows, seed) for seed in SEEDS])
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main():
    sizes = (f"{groups} groups, {rows:,} rows" for groups, rows in SIZES)
    print_header("model", *sizes, *(f"10 times the {step}" for step in STEPS))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for name in REGRESSIONS:
            pool.submit(measure, name, 4, 100).result()  # compiling would count in the peak
            costs = [pool.submit(measure, name, *size).result() for size in SIZES]
            ratios = (f"{costs[large][0] / costs[small][0]:.1f}" for small, large in STEPS.values())
            print_row(f"`{name}`", *(f"{seconds:.2f} s, {peak:,.0f} MB" for seconds, peak in costs), *ratios)


if __name__ == "__main__":
    main()
