title: Calibration of the zip_nested samplers
model: zip_nested
seed: 14
replicates: 1000
truth: prior
design:
  groups: 3
  subgroups: [2, 2, 3]
  observations: 8
  covariates:
    x1: {distribution: uniform, low: -1, high: 1}
    habitat: {distribution: categorical, levels: [field, wood]}
  offset: {distribution: uniform, low: 0, high: 1}
priors: {sigma_beta: 0.6, S0: 1, nu: 8, p_a: 4, p_b: 2}
methods:
  tuned: {sampler: tuned}
  textbook: {sampler: textbook, mcmc: {thin: 15}}
  as_printed: {sampler: as_printed, mcmc: {thin: 5}}  # a negative control, which must fail
mcmc: {chains: 2, draws: 500}
calibration: {false_alarm: 0.0007}  # 14 studies share 1 in 100
traces: none
