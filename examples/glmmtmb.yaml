# Needs R with the package glmmTMB.
title: Our maximum likelihood and glmmTMB's on the same data sets
aims: Do the two agree replicate by replicate, and what does each cost?
model: negbinomial
formula: y ~ treated + (1 | cluster)
seed: 7
replicates: 100
design:
  factors: {cluster: 26}
  observations: 25
  covariates:
    treated: {distribution: bernoulli, per: cluster, balanced: true}
truth:
  b: {Intercept: 0.6931, treated: -0.3567}
  sigma: {"1|cluster": 0.25}
  alpha: 1.2
tests: [treated]
methods:
  ml: {estimator: ml, df: none, test: wald, ci: wald, quadrature: 1}  # as glmmTMB analyses
  glmmTMB: {function: "glmmtmb.R:fit"}
