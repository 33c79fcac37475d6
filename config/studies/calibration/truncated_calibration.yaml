title: Calibration of a truncated negative binomial with nested terms
model: truncated_negbinomial1
formula: y ~ habitat + (1 | site/plot)
seed: 17
replicates: 1000
truth: prior
design:
  factors: {site: 4, plot: 3}
  observations: 3
  covariates:
    habitat: {distribution: categorical, levels: [field, fen, wood], per: [site, plot], balanced: true}
priors: {intercept_mean: 1, intercept_sd: 0.7, b_sd: 0.7, sigma_mean: 0.4, dispersion_mean: 1}
mcmc: {chains: 2, draws: 300}
calibration: {false_alarm: 0.0007}  # 14 studies share 1 in 100
traces: none
