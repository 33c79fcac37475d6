title: Calibration of a zero-inflated negative binomial with crossed terms
model: zero_inflated_negbinomial
formula: y ~ x + (1 | site) + (1 | year)
zero: ~ x
seed: 18
replicates: 1000
truth: prior
design:
  factors: {site: 6, year: 4}
  observations: 2
  covariates: {x: normal}
priors:
  {intercept_mean: 1.5, intercept_sd: 0.7, b_sd: 0.7, sigma_mean: 0.4, dispersion_mean: 0.5,
   zero_intercept_mean: -1, zero_intercept_sd: 0.7, zero_b_sd: 0.7}
mcmc: {chains: 2, draws: 300}
calibration: {false_alarm: 0.0007}  # 14 studies share 1 in 100
traces: none
