title: Which test keeps its false-positive rate in a trial with few clusters?
aims: >-
  Half of 10 or 20 clusters are treated, and the treatment does nothing.
  Wald's test and the likelihood-ratio test each get two rules for their degrees of freedom.
model: poisson
formula: y ~ treated + (1 | cluster)
seed: 22
replicates: 1000  # the paper has 5,000
design:
  factors: {cluster: 10}
  covariates:
    # A mean of 45 and an sd of 75 need alpha = 45^2 / (75^2 - 45).
    extra: {distribution: negbinomial, mean: 45, alpha: 0.3629, per: cluster}
    larger: {value: extra > median(extra)}
    treated: {distribution: bernoulli, per: cluster, balanced: true, within: larger}
  observations: 50
truth:
  b: {Intercept: 0, treated: 0}
  sigma: {"1|cluster": 0.0266}
grid:
  design.observations: [50, 5 + extra]  # equal and random sizes
  design.factors.cluster: [10, 20]
  truth.sigma[1|cluster]: [0.0266, 0.0836, 0.1898, 0.2738, 0.4041]  # ICCs of 0.001, 0.01, 0.05, 0.1 and 0.2

tests: [treated]
methods:  # the paper uses lme4's glmer, with Laplace's method
  lrt_between_within: {estimator: ml, test: lrt, df: between_within, ci: wald, quadrature: 1}
  lrt_residual: {estimator: ml, test: lrt, df: residual, ci: wald, quadrature: 1}
  wald_between_within: {estimator: ml, test: wald, df: between_within, ci: wald, quadrature: 1}
  wald_residual: {estimator: ml, test: wald, df: residual, ci: wald, quadrature: 1}

published:
  - source: Qiu, Cook and Bobb (2022), arXiv 2209.04364, Poisson model A
    table: qiu.csv
labels:
  design.observations: people in a cluster
  truth.sigma[1|cluster]: sd of the clusters
  test[treated]: the treatment
