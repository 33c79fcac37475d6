title: Calibration of a Conway-Maxwell-Poisson model
model: compois
formula: y ~ treated + (1 | site)
seed: 26
replicates: 1000
truth: prior
design:
  factors: {site: 4, treated: [0, 1]}
  observations: 5
priors: {intercept_mean: 1, intercept_sd: 0.5, b_sd: 0.5, sigma_mean: 0.3, dispersion_sd: 0.7}
mcmc: {chains: 2, draws: 300}
calibration: {false_alarm: 0.0007}  # 14 studies share 1 in 100
traces: none
