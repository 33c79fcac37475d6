# Run this study with `countlab run`, or see its design and its cost first with `countlab plan`.
title: How many wards does the stepped wedge need?
model: poisson
# Each period has its own rate, and each ward's rate also varies from period to period.
formula: infections ~ treated + C(period) + (1 | ward) + (1 | ward:period)
replicates: 4000  # the most fits to spend; four times as many halve the answer's error

design:
  factors: {ward: 12, period: 5}  # a row for each ward in each period
  covariates:
    # Equal numbers of wards start in periods 2 to 5, and then stay treated.
    start: {distribution: categorical, levels: [2, 3, 4, 5], per: ward, balanced: true}
    treated: {value: period >= start}

truth:
  # There are 8 infections a period, a rate ratio of 0.75, and a slow fall in periods 2 to 5.
  b: [log(8), log(0.75), -0.02, -0.04, -0.06, -0.08]
  sigma: {"1|ward": 0.3, "1|ward:period": 0.1}  # sds of the log rate

tests: [treated]
methods:
  ml: {estimator: ml}

solve: {vary: design.factors.ward, between: [8, 120], parameter: "test[treated]", power: 0.8}
labels: {design.observations: counts, "test[treated]": the intervention}
