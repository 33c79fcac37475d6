# Needs the extra `pymc`.
title: Can repeated visits tell occupancy from detection?
model: "occupancy.py:MODEL"
seed: 1
replicates: 100
design:
  observations: 100
  covariates: {visits: {value: 4}}
truth: {occupied: 0.6, detection: 0.5}
mcmc: {chains: 2}
grid: {design.covariates.visits.value: [1, 4]}
labels: {design.covariates.visits.value: visits}
