# Run this study with `countlab run`, or see its design and its cost first with `countlab plan`.
title: How many sites does a before-after, control-impact study need?
model: negbinomial
# The impact is the interaction. Years differ at all sites alike, and sites differ in all years alike.
formula: count ~ impact * after + (1 | site) + (1 | year)
replicates: 4000  # the most fits to spend; four times as many halve the answer's error

design:
  factors: {site: 12, year: 6}  # one survey of each site in each year
  covariates:
    impact: {distribution: bernoulli, per: site, balanced: true}  # half of the sites
    after: {value: year > 3}

truth:
  such_that:
    rate(impact = 0, after = 0): 10  # the animals that a survey finds
    rate(impact = 1, after = 1) / rate(impact = 1, after = 0): 0.6  # the impact cuts that by 40%
    cv(site): 0.5  # the coefficient of variation of the sites' true rates
    cv(year): 0.2
  b: {impact: 0, after: 0}  # the two kinds of site start alike, and the controls do not change
  alpha: 3  # the variance of a count with mean m is m + m^2 / alpha

tests: ["impact:after"]
methods:
  ml: {estimator: ml}

solve: {vary: design.factors.site, between: [6, 120], parameter: "test[impact:after]", power: 0.8}
labels: {design.observations: surveys, "test[impact:after]": the impact}
