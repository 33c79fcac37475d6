# Run this study with `countlab run`, or see its design and its cost first with `countlab plan`.
title: Which mix of sites and visits finds a decline most cheaply?
model: poisson
# A site's good years follow each other, which ar1() describes.
formula: count ~ center(year) + (1 | site) + ar1(year + 0 | site)
replicates: 1200  # the most fits to spend on each number of visits

design:
  factors: {site: 30, year: 8, visit: 2}  # a row for each visit to each site in each year
  covariates:
    made: {distribution: bernoulli, p: 0.85}  # 15% of the visits are missed
  keep: made

truth:
  such_that:
    rate(year = 1): 1.5  # the animals seen on a visit
    rate(year = 2) / rate(year = 1): 0.95  # a decline of 5% a year
    cv(site): 0.65  # the coefficient of variation of the sites' true rates
  sigma: {"ar1(year)|site": 0.25}  # the sd of a site's log rate from year to year
  rho: {"ar1(year)|site": 0.5}  # the correlation from one year to the next

tests: [center(year)]
methods:
  ml: {estimator: ml}

grid:
  design.factors.visit: [1, 2, 3, 4, 5, 6]
solve:
  vary: design.factors.site
  between: [10, 150]
  parameter: test[center(year)]
  power: 0.8
  cost: 5 * site * year + rows  # each year, reaching a site costs five times what a visit does
labels: {design.factors.visit: visits a year, design.observations: planned visits, "test[center(year)]": the yearly trend}
