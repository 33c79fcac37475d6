title: What ignoring serial correlation does to a trend's test
aims: >-
  Twenty sites are counted for twelve years, and there is no trend. A site's good years follow each other.
  How often does a model with independent years find a trend all the same?
model: poisson
formula: count ~ center(year) + (1 | site) + ar1(year + 0 | site)
seed: 8
replicates: 500
design:
  factors: {site: 20, year: 12}
truth:
  b: {Intercept: 2.303, "center(year)": 0}  # ten animals a survey
  sigma: {"1|site": 0.5, "ar1(year)|site": 0.4}
  rho: {"ar1(year)|site": 0}
grid:
  truth.rho[ar1(year)|site]: [0, 0.4, 0.8]
tests: [center(year)]
methods:
  serial: {estimator: ml}
  independent: {estimator: ml, formula: "count ~ center(year) + (1 | site) + (1 | site:year)"}
labels: {"truth.rho[ar1(year)|site]": correlation, "test[center(year)]": the trend}
