# Run this study with `countlab run`, or see its design and its cost first with `countlab plan`.
title: How many clinics does the trial need?
model: negbinomial
formula: events ~ treated + (1 | clinic)
replicates: 4000  # the most fits to spend; four times as many halve the answer's error

design:
  factors: {clinic: 20}  # `solve` tries other numbers
  covariates:
    people: {distribution: negbinomial, mean: 20, alpha: 4, per: clinic}  # clinics differ in size
    treated: {distribution: bernoulli, per: clinic, balanced: true}  # half of them are treated
    stays: {distribution: bernoulli, p: 0.9}  # one person in ten drops out
  observations: 5 + people  # a row for each person
  keep: stays

truth:
  such_that:
    rate(treated = 0): 2  # the mean number of events in the control arm
    rate(treated = 1) / rate(treated = 0): 0.7
    cv(clinic): 0.25  # the coefficient of variation of the clinics' true rates
  alpha: 1.2  # the variance of a count with mean m is m + m^2 / alpha

tests: [treated]
methods:
  ml: {estimator: ml}

solve: {vary: design.factors.clinic, between: [6, 100], parameter: "test[treated]", power: 0.8}
labels: {design.observations: people, "test[treated]": the treatment}
