# Run this study with `countlab run`, or see its design and its cost first with `countlab plan`.
title: How many patients does a trial of recurrent events need?
model: negbinomial
formula: events ~ treated + offset(log(years))
replicates: 10000  # the most fits to spend; four times as many halve the answer's error

design:
  factors: {patient: 200}  # a row for each
  covariates:
    treated: {distribution: bernoulli, per: patient, balanced: true}
    leaves: {distribution: exponential, mean: 4.5, per: patient}  # a fifth drop out within a year
    years: {value: "pmin(leaves, 1)"}  # the follow-up

truth:
  such_that:
    rate(treated = 0): 1.2  # the control arm's events a year
    rate(treated = 1) / rate(treated = 0): 0.7
  alpha: 1.25  # the variance of a count with mean m is m + m^2 / alpha; protocols often give k = 1 / alpha

tests: [treated]
methods:
  ml: {estimator: ml}

solve: {vary: design.factors.patient, between: [100, 2000], parameter: "test[treated]", power: 0.8}
labels: {"test[treated]": the treatment}
