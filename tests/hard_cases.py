"""Data sets that trouble samplers, for each regression model that they apply to."""

import math
from dataclasses import dataclass, field

import numpy as np

from countlab.models.checks import resolve_priors
from countlab.models.registry import get_model
from tests.designs import make_design, simulate

REGRESSIONS = ("ztp", "ztnb", "zip_nested", "poisson_glmm")


def as_recorded(rng, rows):
    """An altitude, a year, and two covariates that correlate at 0.98."""
    first = rng.standard_normal(rows)
    twin = 0.98 * first + math.sqrt(1 - 0.98**2) * rng.standard_normal(rows)
    return np.column_stack([rng.normal(500, 80, rows), rng.integers(2015, 2026, rows), first, twin])


@dataclass(frozen=True)
class Case:
    groups: int = 15
    rows: tuple = (30,)  # in each lowest unit, in turn; zip_nested has half as many
    mean: tuple = (1.0, 0.4)
    variance: float | tuple = 0.15
    alpha: float = 2.0
    covariates: object = None
    constant_units: tuple = ()  # the count that every row has, in each of the first units
    per_group: int = 4  # subgroups
    priors: dict = field(default_factory=dict)
    models: tuple = REGRESSIONS

    def build(self, name, seed=0):
        model, rng = get_model(name), np.random.default_rng(seed)
        nested = "subgroup" in model.levels
        sizes = np.resize(self.rows, self.groups * (self.per_group if nested else 1))
        sizes = np.where(nested & (sizes > 2), sizes // 2, sizes)
        X = self.covariates and self.covariates(rng, sizes.sum())
        design = make_design(model, sizes, len(self.mean), seed, self.per_group, X=X)
        covariance = np.diag(np.resize(self.variance, len(self.mean)))
        sd = math.sqrt(covariance[0, 0])
        every_truth = {
            **dict.fromkeys(("mu_beta", "theta"), self.mean),
            **dict.fromkeys(("Sigma", "Sigma_beta", "Sigma_alpha"), covariance),
            **{"sigma1": sd, "sigma2": sd, "p": 0.7, "alpha": self.alpha},
        }
        data, _ = simulate(model, design, seed + 1, **{key: every_truth[key] for key in model.example_truth})
        for unit, count in enumerate(self.constant_units):
            rows = (design.subgroup if nested else design.group) == unit
            data.y[rows] = np.maximum(data.y[rows], 1) if count is None else max(count, model.min_count)
        keys = {prior.key for prior in model.priors}
        priors = {key: value for key, value in self.priors.items() if key in keys}
        return model, data, resolve_priors(model, priors, len(self.mean))


CASES = {
    "groups_of_one_or_two": Case(groups=60, rows=(1, 2)),
    "constant_units": Case(constant_units=(0, None)),  # all zeros or all ones, and no zeros
    "two_groups": Case(groups=2),
    "2000_groups": Case(groups=2000, rows=(8,), per_group=2),
    "one_coefficient": Case(mean=(1.0,)),
    "ten_coefficients": Case(groups=20, rows=(50,), mean=(1.0, *[0.2, -0.1, 0.0] * 3), variance=0.03),
    "huge_counts": Case(mean=(10.3, 0.4)),
    "tiny_means": Case(groups=20, rows=(50,), mean=(-3.0, 0.4)),
    "small_alpha": Case(groups=20, rows=(50,), alpha=0.1, models=("ztnb",)),
    "large_alpha": Case(groups=20, rows=(50,), mean=(2.5, 0.4), alpha=100, models=("ztnb",)),
    "no_variance": Case(variance=1e-8),
    "no_variance_small_prior": Case(variance=1e-8, priors={"S0": 1e-3, "precision_rate": 1e-4}),
    "as_recorded": Case(
        mean=(-20.0, 0.002, 0.01, 0.3, -0.1), variance=(0.15, 1e-8, 1e-10, 0.02, 0.02), covariates=as_recorded
    ),
}
PAIRS = [(case, model) for case in CASES for model in CASES[case].models]
