"""A small clustered table with a column for every kind of model, and plain versions of the estimators."""

import subprocess

import numpy as np
import pandas as pd
from scipy.special import expit

import countlab


def clustered(clusters=12, seed=3, sd=0.6):
    """The rows are shuffled, and the first two clusters have one row each."""
    rng = np.random.default_rng(seed)
    sizes = np.append([1, 1], rng.integers(4, 12, clusters - 2))
    site, visit = np.repeat(np.arange(clusters), sizes), np.concatenate([np.arange(size) for size in sizes])
    x, days, n = rng.standard_normal(len(site)), rng.uniform(1, 3, len(site)), rng.integers(1, 9, len(site))
    predictor = 0.4 * x - 0.3 * (site % 2) + rng.normal(0, sd, clusters)[site]
    table = pd.DataFrame({"site": [f"s{each:02}" for each in site], "visit": visit, "treated": site % 2})
    table = table.assign(plot=visit % 2, x=x, days=days, n=n, times=rng.integers(1, 4, len(site)))
    table = table.assign(
        y=rng.poisson(days * np.exp(0.5 + predictor) * rng.gamma(3, 1 / 3, len(site))),
        s=rng.binomial(n, expit(predictor)),
        ill=rng.binomial(1, expit(predictor)),
    )
    table = table.assign(positive=table["y"] + 1, tied=2 + table["y"] * table["treated"], two=2)
    return table.sample(frac=1, random_state=1).reset_index(drop=True)


TABLE = clustered()
COUNTS, SHARES = "y ~ treated + x + offset(log(days))", "cbind(s, n - s) ~ treated + x"
X = np.column_stack([np.ones(len(TABLE)), TABLE["treated"], TABLE["x"]])


def fit(model, formula, table=TABLE, estimator="ml", **options):
    return countlab.fit(model, table, formula, estimator=estimator, check=False, **options)


def moments(model, b):
    """Return the counts, means and variances of `COUNTS` or `SHARES`."""
    if model == "poisson":
        mean = TABLE["days"].to_numpy() * np.exp(X @ b)
        return TABLE["y"].to_numpy(), mean, mean
    mean = TABLE["n"].to_numpy() * expit(X @ b)
    return TABLE["s"].to_numpy(), mean, mean * expit(-X @ b)


def in_r(folder, packages, expression):
    """Return the matrix that R makes of the table `d`, which is sorted by site as geepack needs."""
    TABLE.sort_values("site").to_csv(folder / "d.csv", index=False)
    script = "".join(f"library({each}); " for each in packages)
    script += f'd <- read.csv("d.csv", stringsAsFactors = TRUE); write.csv({expression}, "out.csv")'
    subprocess.run(["Rscript", "-e", script], cwd=folder, check=True, capture_output=True)
    return pd.read_csv(folder / "out.csv", index_col=0).to_numpy()
