"""How the CPU time of maximum likelihood, and of `ar1` terms, grows with ten times the data."""

import tempfile
import warnings
from functools import partial

import numpy as np

import countlab
from benchmarks.measure import QUIET, afresh, print_header, print_row, timed, use_one_core
from tests.studies import run_here

NESTED, SERIAL = "y ~ x + (1 | site/plot)", "y ~ x + ar1(year + 0 | site)"


def fits(formula, factors, observations=1, model="poisson", **options):
    """One for each of several data sets, since the length of a search for the maximum varies."""
    design = {"factors": factors, "observations": observations, "covariates": {"x": "normal"}}
    truth = {"b": [1, 0.3]} | ({"sigma": [0.5], "rho": [0.6]} if formula == SERIAL else {"sigma": [0.5, 0.3]})
    truth |= {} if model == "poisson" else {"alpha": 2, "zero_b": [-1]}
    for seed in range(1 if options else 5):
        table, _ = countlab.simulate(model, design, truth, formula=formula, seed=seed + 1)
        yield partial(countlab.fit, model, table, formula, **options or {"estimator": "ml"})


def by_rows(rows, times, model="poisson"):
    return fits(NESTED, {"site": 50, "plot": 4}, rows * times // 200, model)


def run_study(replicates, scenarios):
    study = {
        "model": "poisson",
        "formula": "y ~ (1 | site)",
        "design": {"factors": {"site": 10}, "observations": 10},
        "truth": {"b": [1], "sigma": [0.5]},
        "methods": {"ml": {"estimator": "ml"}},
        "grid": {"seed": list(range(scenarios))},
    }
    with tempfile.TemporaryDirectory() as folder:
        run_here(folder, **study, replicates=replicates)


def mean_seconds(small, large):
    """Ten small runs take turns with one large, so that both meet the same changes in the machine's speed."""
    seconds = []
    for one, other in zip(small, large, strict=True):
        one()  # loads the code
        one, other = afresh(one), afresh(other)
        seconds += [(sum(timed(one)[1] for _ in range(10)) / 10, timed(other)[1]) for _ in range(2)]
    return np.mean(seconds, axis=0)


sampled = partial(fits, SERIAL, **QUIET, chains=1, draws=100, seed=1)
STEPS = {
    **{
        f"`ml`: {rows:,} to {10 * rows:,} rows": partial(by_rows, rows)
        for rows in (2000, 20_000, 50_000, 200_000)
    },
    "`ml`, `zero_inflated_negbinomial`: 50,000 to 500,000 rows": lambda k: by_rows(
        50_000, k, "zero_inflated_negbinomial"
    ),
    "`ml`: 5,000 to 50,000 nested levels, and rows with them": lambda k: fits(
        NESTED, {"site": 1000 * k, "plot": 4}, 3
    ),
    "`ml`: 500 to 5,000 replicates": lambda k: [partial(run_study, 500 * k, 1)],
    "`ml`: 5 to 50 scenarios": lambda k: [partial(run_study, 50, 5 * k)],
    "`ml`, `ar1`: 200 to 2,000 sites of 30 years": lambda k: fits(SERIAL, {"site": 200 * k, "year": 30}),
    "`ml`, `ar1`: one series of 200 to 2,000 steps": lambda k: fits(SERIAL, {"site": 1, "year": 200 * k}),
    "posterior, `ar1`: 200 to 2,000 sites of 30 years": lambda k: sampled({"site": 200 * k, "year": 30}),
    "posterior, `ar1`: one series of 200 to 2,000 steps": lambda k: sampled({"site": 1, "year": 200 * k}),
}


def main():
    use_one_core()
    warnings.simplefilter("ignore")
    print_header("step", "CPU seconds before", "after", "ratio")
    for name, runs in STEPS.items():
        before, after = mean_seconds(runs(1), runs(10))
        print_row(name, f"{before:.3f}", f"{after:.2f}", f"{after / before:.1f}")


if __name__ == "__main__":
    main()
