title: Which test should a cluster trial use?
aims: The trial of cluster_trial.yaml is analysed in six ways, with and without its effect.
model: negbinomial
formula: y ~ treated + (1 | cluster)
seed: 9
replicates: 1000
design:
  factors: {cluster: 8}
  observations: 25
  covariates:
    treated: {distribution: bernoulli, per: cluster, balanced: true}
truth:
  b: {Intercept: 0.6931, treated: 0}
  sigma: {"1|cluster": 0.25}
  alpha: 1.2
grid:
  design.factors.cluster: [8, 24]
  truth.b[treated]: [0, -0.3567]
tests: [treated]
methods:
  wald_z: {estimator: ml, df: none, ci: wald}
  wald_t: {estimator: ml}
  lrt: {estimator: ml, test: lrt, df: none, ci: wald}
  lrt_f: {estimator: ml, test: lrt, ci: wald}
  bootstrap: {estimator: ml, test: bootstrap, resamples: 199, ci: wald}
  posterior: {}
mcmc: {chains: 2, draws: 500}
traces: none
labels: {"test[treated]": the treatment, "truth.b[treated]": log rate ratio}
