title: Calibration of a hurdle model with group terms in both parts
model: hurdle_poisson
formula: y ~ x + (1 + x || site)
zero: ~ x + (1 | site)
seed: 19
replicates: 1000
truth: prior
design:
  factors: {site: 6}
  observations: [4, 6, 8, 8, 10, 12]
  covariates: {x: uniform}
priors:
  {intercept_mean: 1, intercept_sd: 0.7, b_sd: 0.7, sigma_mean: 0.4,
   zero_intercept_sd: 1, zero_b_sd: 1, zero_sigma_mean: 0.5}
mcmc: {chains: 2, draws: 300}
calibration: {false_alarm: 0.0007}  # 14 studies share 1 in 100
traces: none
