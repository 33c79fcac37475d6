"""Small studies with one method, named `first`. A seed settles all of it."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from countlab.estimators.registry import get_estimator
from countlab.models.mixed.family import family_of
from countlab.models.registry import FORMULA_MODELS, get_model
from tests.formula_studies import TREATED
from tests.properties.analyses import draw_options, draw_pair, pick, suited_to_a_study
from tests.studies import run_here

MCMC = {"chains": 2, "draws": 300}


def small_study(seed):
    """Return the keys of a study file. A third of the studies have so few events that some fits fail."""
    rng = np.random.default_rng([36, seed])
    name, model = draw_pair(rng, FORMULA_MODELS)
    estimator, family = get_estimator(name), family_of(get_model(model))
    has_trials, is_sparse = family.distribution.has_trials, rng.random() < 1 / 3
    left, right = "cbind(y, n - y)" if has_trials else "y", "x + treated + arm"
    design = {
        "factors": {"site": pick(rng, [6, 8, 12]), "arm": list("abc")},
        "observations": 1 if is_sparse else pick(rng, [3, 5]),
        "covariates": {"x": "normal", "treated": TREATED} | ({"n": {"value": "8"}} if has_trials else {}),
    }
    intercept = (-1.5 if is_sparse else 1.2) - has_trials
    truth = {key: value for key, value in get_model(model).example_truth.items() if key != "sigma"}
    truth["b"] = {"Intercept": intercept, "x": 0.3, "treated": -0.4, "arm[T.b]": 0.2, "arm[T.c]": 0.5}
    if estimator.takes_group_terms and rng.random() < 0.6:
        right, truth["sigma"] = f"{right} + (1 | site)", [0.5]
    options = suited_to_a_study(draw_options(estimator, rng), model, "sigma" in truth)
    if options.keys() & {"se", "cluster"}:  # A sandwich needs more clusters than coefficients.
        design["factors"]["site"] = 12
    method_left = "log(y + 1)" if estimator.own_model and not has_trials else left
    return {
        "model": model,
        "formula": f"{left} ~ {right}",
        "seed": seed,
        "replicates": 3,
        "design": design,
        "truth": truth,
        "mcmc": MCMC if estimator.samples else None,
        "tests": ["treated", "arm", "joint(arm)"],
        "estimands": {"ratio": "exp(b[treated])"},
        "methods": {"first": {"estimator": name, "formula": f"{method_left} ~ {right}", **options}},
    }


class Tables(NamedTuple):
    """These are one method's rows in one scenario, without the columns that name those two."""

    estimates: pd.DataFrame
    fits: pd.DataFrame
    performance: pd.DataFrame


def run(keys, folder):
    with warnings.catch_warnings(action="ignore"):
        return run_here(folder, **keys)[0]


def tables(results, method="first", scenario=0):
    chosen = results.scenarios["scenario"].iloc[scenario]

    def rows(table, index):
        found = table[(table["method"] == method) & (table["scenario"].fillna("") == chosen)]
        return found.drop(columns=["scenario", "method", *results.factors], errors="ignore").set_index(index)

    performance = rows(results.performance, ["parameter", "measure"])
    return Tables(
        rows(results.estimates, ["replicate", "parameter"]),
        rows(results.fits, "replicate").drop(columns="cpu_seconds"),
        performance[[not ("second" in measure or "cpu" in measure) for _, measure in performance.index]],
    )
