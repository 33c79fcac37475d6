"""The occupancy model of MacKenzie and others. Needs the extra `pymc`.

A row is a site, and `y` counts the visits on which the species was seen. The distribution sums out whether
the site is occupied, so nutpie can sample the model.
"""

import pymc as pm

import countlab


def occupancy(visits, y=None):
    occupied = pm.Beta("occupied", 1, 1)
    detection = pm.Beta("detection", 1, 1)
    pm.Deterministic("seen_on_a_visit", occupied * detection)
    pm.ZeroInflatedBinomial("y", psi=occupied, n=visits, p=detection, observed=y)


MODEL = countlab.from_pymc(occupancy)
