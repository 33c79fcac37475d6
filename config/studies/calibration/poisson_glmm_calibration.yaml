title: Calibration of the poisson_glmm samplers
model: poisson_glmm
seed: 15
replicates: 1000
truth: prior
design:
  groups: 4
  observations: [3, 5, 7, 9]
  covariates:
    x1: {distribution: uniform, low: -1, high: 1}
    habitat: {distribution: categorical, levels: [field, wood]}
  offset: {distribution: uniform, low: 0, high: 1}
priors: {a: 0.3, R: 0.3, precision_shape: 5, precision_rate: 1}
methods:
  tuned: {sampler: tuned}
  textbook: {sampler: textbook, mcmc: {thin: 10}}
  as_printed: {sampler: as_printed, mcmc: {warmup: 200}}  # a negative control, which must fail
mcmc: {chains: 2, draws: 500}
calibration: {false_alarm: 0.0007}  # 14 studies share 1 in 100
traces: none
