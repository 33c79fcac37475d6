title: Calibration of a Poisson model with correlated slopes
model: poisson
formula: y ~ treated + x + offset(log(days)) + (1 + x + year | site)
seed: 16
replicates: 1000
truth: prior
design:
  factors: {site: 6, year: [-1, 0, 1]}
  observations: 2
  covariates:
    treated: {distribution: bernoulli, per: site, balanced: true}
    x: normal
    days: {distribution: uniform, low: 1, high: 3}
priors: {intercept_mean: 1, intercept_sd: 0.7, b_sd: 0.7, sigma_mean: 0.5}
mcmc: {chains: 2, draws: 300}
calibration: {false_alarm: 0.0007}  # 14 studies share 1 in 100
traces: none
