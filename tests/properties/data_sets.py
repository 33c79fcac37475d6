"""Small awkward data sets, each with a model and an analysis. A seed settles all of it."""

import warnings
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

import countlab
from countlab.estimators.registry import get_estimator
from countlab.formula.reading import read_data
from countlab.models.mixed.distributions import Given
from countlab.models.mixed.family import family_of
from countlab.models.registry import get_model
from tests.properties.analyses import draw_options, draw_pair, pairs, pick

FIXED_TERMS = (["x"], ["arm"], ["x", "arm"], ["x", "arm", "x:arm"], ["x", "treated"], ["year", "arm"])
GROUP_TERMS = (
    ["(1 + x | site)"],
    ["(1 | site)", "(1 | visit)"],
    ["(1 | site/plot)"],
    ["ar1(visit + 0 | site)"],
)
ZERO_TERMS = (["x"], ["arm"], ["(1 | site)"])
DISPERSION_TERMS = (["arm"], ["x"])
TROUBLES = ("none", "no variance", "at the limit", "level of zeros", "rare", "large", "uneven groups")
# A model that takes no group terms of its user's choice has one of these shapes.
_SHAPES = (["x", "(1 + x | site)"], ["x", "(1 + x | site/plot)"], ["x", "(1 | site)"], [])
_MCMC = {"chains": 2, "draws": 300, "threads": 1, "progress": False}


@dataclass(frozen=True, eq=False)
class DataSet:
    """These are the arguments of one call of `countlab.fit`."""

    model: str
    estimator: str
    table: Any
    left: str
    terms: dict[str, list[str]]
    """It has the terms of each formula, by the prefix of that part's parameters."""
    options: dict[str, Any] = field(default_factory=dict)
    trouble: str = "none"
    factor: str = "arm"
    """This names the column whose means are compared."""
    saved_as: Any = None
    """If this is a path, the fit is saved there and loaded again."""

    @property
    def samples(self):
        return get_estimator(self.estimator).samples

    @property
    def formulas(self):
        right = {prefix: " + ".join(terms) or "1" for prefix, terms in self.terms.items()}
        further = {prefix.removesuffix("_"): f"~ {each}" for prefix, each in right.items() if prefix}
        return {"formula": f"{self.left} ~ {right['']}", **further}

    def with_options(self, **options):
        return replace(self, options=self.options | options)

    def fit(self):
        arguments = {"estimator": self.estimator, "seed": 1, "check": False} | self.formulas | self.options
        fit = countlab.fit(self.model, self.table, **arguments, **(_MCMC if self.samples else {}))
        if self.saved_as is None:
            return fit
        fit.save(self.saved_as)
        return countlab.load(self.saved_as)

    def __str__(self):
        return f"{self.model} by {self.estimator}, {self.formulas}, {self.options}, trouble: {self.trouble}"


def data_set(seed):
    """Draw a data set. The first seeds take each estimator and model in turn, and later ones take any."""
    rng, every = np.random.default_rng([33, seed]), pairs()
    name, model = every[seed] if seed < len(every) else draw_pair(rng)
    estimator, family = get_estimator(name), family_of(get_model(model))
    trouble = pick(rng, TROUBLES) if family else "none"
    table = _covariates(rng, trouble)
    table["y"] = _counts(rng, table, get_model(model), trouble)
    has_trials = family and family.distribution.has_trials
    left = "cbind(y, n - y)" if has_trials else "log(y + 1)" if estimator.own_model else "y"
    if family:
        terms = _terms(rng, family, estimator, trouble)
        candidates = (
            DataSet(model, name, table, left, terms, draw_options(estimator, rng), trouble) for _ in range(10)
        )
    else:
        candidates = (DataSet(model, name, table, left, {"": shape}) for shape in _SHAPES)
    for found in candidates:
        if _is_accepted(found):
            break
    return found


def _covariates(rng, trouble):
    sites = rng.integers(4, 11)
    sizes = rng.integers(1, 16, sites) if trouble == "uneven groups" else np.full(sites, rng.integers(4, 11))
    sizes[0] = max(sizes[0], 9)
    site, visit = np.repeat(np.arange(sites), sizes), np.concatenate([np.arange(size) for size in sizes])
    rows = len(site)
    return pd.DataFrame(
        {
            "site": [f"s{each}" for each in site],
            "plot": np.array(["north", "south"])[visit % 2],
            "visit": visit + 1,
            "year": 2010 + visit,
            "treated": site % 2,
            "arm": rng.permutation(np.array(list("abc"))[np.arange(rows) % 3]),
            "x": rng.standard_normal(rows).round(pick(rng, [0, 4, 4])) + 0.0,
            "days": rng.uniform(0.5, 2, rows).round(2),
            "n": np.ones(rows, int) if trouble == "rare" else rng.integers(2, 13, rows),
        }
    )


def _counts(rng, table, model, trouble):
    """Draw counts from the model's own distribution, so that a new one needs nothing here."""
    family, site = family_of(model), pd.factorize(table["site"])[0]
    sd = 0 if trouble == "no variance" else pick(rng, [0.1, 0.4, 1.0])
    predictor = 0.3 * table["x"].to_numpy() + rng.normal(0, sd, site.max() + 1)[site]
    if family is None:
        return np.maximum(rng.poisson(np.exp(1 + predictor)) * (rng.random(len(site)) > 0.1), model.min_count)

    distribution, form = family.distribution, family.form
    trials = table["n"].to_numpy() if distribution.has_trials else None
    if trials is None:
        predictor += {"rare": -0.7, "large": 5}.get(trouble, rng.uniform(0.5, 2.5))
    else:
        predictor += 2.5 if trouble == "large" else rng.uniform(-1, 1)
    dispersion = distribution.dispersion and distribution.dispersion.example
    if dispersion and trouble == "at the limit":
        dispersion = 1 if distribution.dispersion.lognormal else 1e-3**distribution.dispersion.power
    draw = distribution.draw_positive if form.truncated else distribution.draw
    y = draw(predictor, Given(dispersion, trials), rng)
    if trouble == "level of zeros":
        y[table["arm"] == pick(rng, "ac")] = model.min_count
    if form.zero:
        y[(rng.random(len(y)) < pick(rng, [0.02, 0.15, 0.4])) | (np.arange(len(y)) == 0)] = 0
    return y


def _terms(rng, family, estimator, trouble):
    """One part at most goes beyond an intercept for each site, since so few rows could not fit more."""
    fixed = pick(rng, [each for each in FIXED_TERMS if "arm" in each or trouble != "level of zeros"])
    richer = pick(rng, ["none", "groups", "zero", "dispersion"])
    groups = pick(rng, GROUP_TERMS if richer == "groups" else [[], ["(1 | site)"]])
    terms = {"": [*fixed, *(groups if estimator.takes_group_terms else [])]}
    if not family.distribution.has_trials and rng.random() < 0.3:
        terms[""].append("offset(log(days))")
    if family.form.zero:
        terms["zero_"] = pick(rng, ZERO_TERMS) if richer == "zero" else []
    if family.distribution.dispersion and richer == "dispersion":
        terms["dispersion_"] = pick(rng, DISPERSION_TERMS)
    return terms


def _is_accepted(found):
    """Say whether the formulas suit the model, and the options suit the design."""
    estimator = get_estimator(found.estimator)
    with suppress(countlab.InputError), warnings.catch_warnings(action="ignore"):
        model = estimator.model_for(get_model(found.model))
        data, _ = read_data(found.table, model=model, **found.formulas)
        estimator.adapted(estimator.analysis(**found.options), model, data.design, lambda: data)
        return True
    return False
