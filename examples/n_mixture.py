"""Royle's N-mixture model for repeated counts of unmarked animals. Needs the extra `numpyro`."""

import numpyro
from numpyro import distributions as dist

import countlab


def n_mixture(site, y=None, mean_abundance=8.0):
    abundance = numpyro.sample("abundance", dist.Gamma(2, 2 / mean_abundance))
    detection = numpyro.sample("detection", dist.Beta(2, 2))
    numpyro.deterministic("expected_count", abundance * detection)
    with numpyro.plate("site", site.max() + 1):
        animals = numpyro.sample("animals", dist.Poisson(abundance))
    numpyro.sample("y", dist.Binomial(animals[site], detection), obs=y)


MODEL = countlab.from_numpyro(n_mixture, groups=["site"])
