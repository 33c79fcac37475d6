# Needs the extra `pymc`.
title: Is the occupancy model sampled correctly?
model: "occupancy.py:MODEL"
seed: 1
replicates: 100
design:
  observations: 50
  covariates: {visits: {value: 4}}
truth: prior
mcmc: {chains: 2, draws: 500}
