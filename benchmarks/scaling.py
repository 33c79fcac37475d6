"""How a fit's CPU time and peak memory grow with the rows and the groups. Each fit has its own process."""

import multiprocessing
import resource
import warnings
from concurrent.futures import ProcessPoolExecutor

import countlab
from benchmarks.measure import print_header, print_row, timed
from countlab.models.registry import get_model
from tests.hard_cases import REGRESSIONS

SIZES = ((20, 10_000), (20, 100_000), (200, 100_000), (200, 1_000_000))  # groups and rows
SUBGROUPS = 5


def measure(name, groups, rows):
    warnings.simplefilter("ignore", countlab.CountlabWarning)
    model = get_model(name)
    levels = {level: level for level in model.levels}

    def fit(groups, rows):
        design = {"groups": groups, "observations": rows // groups}
        if "subgroup" in levels:
            design |= {"subgroups": SUBGROUPS, "observations": rows // groups // SUBGROUPS}
        frame, _ = countlab.simulate(name, design=design, truth=model.example_truth, seed=1)
        settings = {"draws": 100, "seed": 1, "check": False, "progress": False}
        return timed(lambda: countlab.fit(name, frame, "y ~ x1", **levels, **settings))[1]

    fit(4, 100)
    return f"{fit(groups, rows):.2f} s, {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:,.0f} MB"


def main():
    print_header("model", *(f"{groups} groups, {rows:,} rows" for groups, rows in SIZES))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for name in REGRESSIONS:
            print_row(f"`{name}`", *(pool.submit(measure, name, *size).result() for size in SIZES))


if __name__ == "__main__":
    main()
