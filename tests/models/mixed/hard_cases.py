"""These data sets trouble a sampler of formula models."""

import warnings
from dataclasses import dataclass, field, replace

import numpy as np

from countlab.data import CountData
from countlab.models.checks import resolve_priors
from countlab.models.registry import get_model
from countlab.models.structure import has_trials
from tests.designs import design_from_columns


def columns(rng, rows, **factors):
    """Return covariates, and factors given by their number of levels.

    Nested ones have a row for each level.
    """
    found = {name: rng.standard_normal(rows) for name in ["x", "v", "w", *(f"x{k}" for k in range(1, 40))]}
    found |= {"year": rng.integers(2005, 2026, rows) * 1.0, "altitude": rng.normal(800, 150, rows)}
    found |= {"row": np.arange(rows) * 1.0, "habitat": rng.integers(4, size=rows) * 1.0}
    found |= {"n": 2.0 + np.arange(rows) % 9, "time": np.arange(rows) % 7 * 3 // 2 * 1.0}
    for name, levels in factors.items():
        found[name] = rng.permutation(np.arange(rows) % levels) * 1.0
    return found


@dataclass(frozen=True)
class Case:
    model: str
    formula: str
    rows: int
    factors: dict
    truth: dict
    zero: str | None = None
    source: str | None = None
    """This model gives the counts, where it is not the one fitted."""
    edit: object = field(default=lambda y, table: y)
    dispersion: str | None = None

    def design(self, rng):
        table = columns(rng, self.rows, **self.factors)
        if self.factors.get("site") == 5000:
            table["site"] = np.repeat(np.arange(5000.0), np.resize([1, 2, 3, 2], 5000))
        model, parts = get_model(self.model), {"zero": self.zero, "dispersion": self.dispersion}
        formula = self.formula.replace("y ~", "y | trials(n) ~") if has_trials(model) else self.formula
        with warnings.catch_warnings(action="ignore"):
            return design_from_columns(table, formula, model=model, **parts)[0]

    def build(self, seed=0):
        """Return the bound model, the data and the priors."""
        rng = np.random.default_rng(seed)
        design = self.design(rng)
        model, source = (get_model(name).bind(design) for name in (self.model, self.source or self.model))
        y = source.simulate(self.truth, design if source.has_zero_part else replace(design, zero=None), rng)[
            0
        ].y
        data = CountData(self.edit(y, design.columns), design)
        return model, data, resolve_priors(model, None, len(design.coefs))


SITES = "y ~ x + (1 | site)"
SLOPES = "y ~ x + (1 + x | site)"
PLAIN = {"b": [1, 0.3], "sigma": 0.5, "alpha": 2, "phi": 1.5}
CASES = {
    "three_levels": Case("negbinomial", SITES, 300, {"site": 3}, PLAIN),
    "three_levels_with_slopes": Case("poisson", SLOPES, 300, {"site": 3}, PLAIN | {"rho": 0.3}),
    "5000_levels": Case("poisson", SITES, 10_000, {"site": 5000}, PLAIN | {"b": [0.5, 0.3], "sigma": 0.7}),
    "5000_levels_dispersed": Case("negbinomial", SITES, 10_000, {"site": 5000}, PLAIN | {"sigma": 0.7}),
    "row_effects": Case(
        "poisson", SITES + " + (1 | row)", 600, {"site": 20}, {"b": [-1.5, 0.3], "sigma": [0.3, 0.7]}
    ),
    "no_variance": Case(
        "negbinomial", SLOPES + " + (1 | plot)", 600, {"site": 20, "plot": 9}, PLAIN | {"sigma": 0, "rho": 0}
    ),
    "high_correlation": Case("poisson", SLOPES, 600, {"site": 30}, PLAIN | {"rho": 0.95}),
    "five_terms": Case(
        "negbinomial",
        "y ~ x + (1 | site/plot) + (1 | observer) + (1 | year) + (1 | site:habitat)",
        900,
        {"site": 15, "plot": 3, "observer": 8},
        PLAIN | {"sigma": [0.5, 0.3, 0.2, 0.3, 0.1]},
    ),
    "four_slopes": Case(
        "poisson",
        "y ~ x + v + w + x1 + (1 + x + v + w + x1 | site)",
        1000,
        {"site": 40},
        {"b": [1, 0.3, -0.2, 0.1, 0], "sigma": [0.5, 0.3, 0.3, 0.2, 0.1], "rho": 0.4},
    ),
    "thirteen_sds_and_correlations": Case(
        "zero_inflated_negbinomial1",
        "y ~ x + v + (1 + x + v | site) + (1 + x + v | observer)",
        1200,
        {"site": 30, "observer": 12},
        {"b": [1.5, 0.3, 0], "sigma": 0.3, "rho": 0.2, "phi": 1, "zero_b": -1, "zero_sigma": 0.6},
        zero="~ 1 + (1 | site)",
    ),
    "thousands": Case(
        "poisson", SITES + " + (1 | plot)", 800, {"site": 40, "plot": 20}, PLAIN | {"b": [8, 0.3]}
    ),
    "thousands_dispersed": Case(
        "negbinomial", SITES + " + (1 | plot)", 800, {"site": 40, "plot": 20}, PLAIN | {"b": [8, 0.3]}
    ),
    "poisson_data": Case("negbinomial", SITES, 600, {"site": 20}, PLAIN, source="poisson"),
    "poisson_data_linear": Case("negbinomial1", SITES, 600, {"site": 20}, PLAIN, source="poisson"),
    "small_alpha": Case("negbinomial", SITES, 600, {"site": 20}, PLAIN | {"alpha": 0.1}),
    "small_alpha_truncated": Case("truncated_negbinomial", SITES, 600, {"site": 20}, PLAIN | {"alpha": 0.1}),
    "small_alpha_inflated": Case(
        "zero_inflated_negbinomial", SITES, 600, {"site": 20}, PLAIN | {"alpha": 0.1, "zero_b": -1}
    ),
    "no_excess_zeros": Case("zero_inflated_poisson", SITES, 600, {"site": 20}, PLAIN, "~ x + v", "poisson"),
    "no_excess_zeros_dispersed": Case(
        "zero_inflated_negbinomial", SITES, 600, {"site": 20}, PLAIN, "~ x + v + (1 | site)", "negbinomial"
    ),
    "level_of_zeros": Case(
        "negbinomial",
        "y ~ C(habitat) + (1 | site)",
        400,
        {"site": 20},
        PLAIN | {"b": [1, 0.3, 0, 0]},
        edit=lambda y, table: y * (table["habitat"] != 2) * (table["site"] != 0),
    ),
    "level_of_zeros_hurdle": Case(
        "hurdle_poisson",
        "y ~ C(habitat) + (1 | site)",
        400,
        {"site": 20},
        {"b": [1, 0.3, 0, 0], "sigma": 0.5, "zero_b": [-1, 0, 0, 0], "zero_sigma": 0.5},
        zero="~ C(habitat) + (1 | site)",
        edit=lambda y, table: y * (table["habitat"] != 2) * (table["site"] != 0),
    ),
    "forty_coefficients": Case(
        "negbinomial",
        f"y ~ {' + '.join(f'x{k}' for k in range(1, 40))} + (1 | site)",
        1000,
        {"site": 25},
        PLAIN | {"b": [1, *[0.2, -0.1, 0] * 13]},
    ),
    "as_recorded": Case(
        "negbinomial",
        "y ~ year + altitude + (1 | site)",
        500,
        {"site": 20},
        PLAIN | {"b": [60, -0.03, 0.002]},
    ),
    "tiny_means": Case("poisson", SITES, 600, {"site": 20}, PLAIN | {"b": [-4, 0.3]}),
    "large_sd": Case("poisson", SITES, 400, {"site": 100}, PLAIN | {"b": [-1, 0.3], "sigma": 2.5}),
    "rare_successes": Case("binomial", SITES, 600, {"site": 20}, PLAIN | {"b": [-5, 0.3]}),
    "binomial_data": Case("betabinomial", SITES, 600, {"site": 20}, PLAIN, source="binomial"),
    "underdispersed": Case("compois", "y ~ C(habitat)", 300, {}, {"b": [1, 0.3, 0, 0], "nu": 6}),
    "strong_serial": Case(
        "poisson", "y ~ x + ar1(year + 0 | site)", 600, {"site": 20}, PLAIN | {"rho": 0.95}
    ),
    "varying_dispersion": Case(
        "negbinomial", SITES, 600, {"site": 20}, PLAIN | {"dispersion_b": [0.5, 1]}, dispersion="~ v"
    ),
}
