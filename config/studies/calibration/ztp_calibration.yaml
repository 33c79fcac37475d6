title: Calibration of the ztp samplers
model: ztp
seed: 12
replicates: 1000
truth: prior
design:
  groups: 5
  observations: [4, 6, 8, 10, 12]
  covariates:
    x1: {distribution: uniform, low: -1, high: 1}
    habitat: {distribution: categorical, levels: [field, wood]}
  offset: {distribution: uniform, low: 0, high: 1}
priors: {sigma_beta: 0.6, S0: 1, nu: 8}
methods:
  tuned: {sampler: tuned}
  textbook: {sampler: textbook, mcmc: {thin: 20}}
mcmc: {chains: 2, draws: 500}
calibration: {false_alarm: 0.0007}  # 14 studies share 1 in 100
traces: none
