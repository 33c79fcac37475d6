title: Calibration of a zero-inflated beta-binomial model whose dispersion varies
model: zero_inflated_betabinomial
formula: y | trials(n) ~ x + (1 | site)
dispersion: ~ x
seed: 25
replicates: 1000
truth: prior
design:
  factors: {site: 5}
  observations: 8
  covariates:
    x: uniform
    n: {value: "15"}
priors: {intercept_sd: 1, b_sd: 0.7, sigma_mean: 0.4, dispersion_mean: 0.4, zero_intercept_mean: -1, zero_intercept_sd: 0.7}
mcmc: {chains: 2, draws: 300}
calibration: {false_alarm: 0.0007}  # 14 studies share 1 in 100
traces: none
