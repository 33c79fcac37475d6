"""The estimator `posterior`. Each model brings its own samplers, which `models/sampling.py` runs."""

from countlab.estimators.interface import Estimator
from countlab.estimators.options import POSTERIOR

ESTIMATOR = Estimator(name=POSTERIOR, title="the posterior", fit=None, takes_group_terms=True)
