"""Small data sets of the kinds that trouble maximum likelihood."""

import numpy as np
import pandas as pd

from countlab.models.registry import FORMS

MODELS = [form + name for form in FORMS for name in ("poisson", "negbinomial", "negbinomial1")]
KINDS = (
    "plain",
    "no variance",
    "poisson counts",
    "level of zeros",
    "raw years",
    "millions",
    "slopes",
    "crossed",
)


def awkward(number):
    """The kind, and the arguments of `countlab.fit`. Every model meets every kind."""
    rng = np.random.default_rng([22, number])
    model, kind = MODELS[number % len(MODELS)], KINDS[number // len(MODELS) % len(KINDS)]
    sites, each = rng.integers(3, 11), rng.integers(4, 13)
    site, rows = np.repeat(np.arange(sites), each), sites * each
    frame = pd.DataFrame(
        {"site": site, "x": rng.standard_normal(rows), "year": 2010 + np.arange(rows) % each}
    )
    frame["kind"] = rng.permutation(np.array(list("abc"))[np.arange(rows) % 3])
    sd = 0 if kind == "no variance" else rng.choice([0.1, 0.4, 1.0])
    log_mean = (
        rng.uniform(0, 2.5) + 13 * (kind == "millions") + 0.3 * frame["x"] + rng.normal(0, sd, sites)[site]
    )
    mean = np.exp(log_mean + (kind == "slopes") * rng.normal(0, 0.3, sites)[site] * frame["x"])
    if "negbinomial" in model and kind != "poisson counts":
        size = mean / rng.choice([0.3, 3]) if model.endswith("1") else rng.choice([0.7, 5])
        mean = rng.gamma(size, mean / size)
    y, zero = rng.poisson(mean), None
    if model.startswith(("truncated", "hurdle")):
        y = np.maximum(y, 1)
    if kind == "level of zeros":
        y[frame["kind"] == rng.choice(["a", "c"])] = model.startswith("truncated")
    if model.startswith(("zero", "hurdle")):
        y[(rng.random(rows) < rng.choice([0.02, 0.15, 0.4])) | (np.arange(rows) == 0)] = 0
        zero = str(rng.choice(["~ 1", "~ 1", "~ x", "~ (1 | site)"]))
    terms = {
        "level of zeros": "kind + (1 | site)",
        "raw years": "year + (1 | site)",
        "slopes": "x + (1 + x | site)",
        "crossed": "x + (1 | site) + (1 | year)",
    }
    formula = f"y ~ {terms.get(kind, 'x + (1 | site)')}"
    return kind, {"model": model, "data": frame.assign(y=y), "formula": formula, "zero": zero}
