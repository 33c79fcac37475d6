title: Does the bootstrap mend the likelihood-ratio test with three counts in a group?
aims: Two cells of szoecs.yaml, with the paper's parametric bootstrap.
model: negbinomial
formula: y ~ dosed
seed: 21
replicates: 150  # the paper has 1,000
design:
  factors: {group: 6}
  observations: 3
  covariates:
    dosed: {value: group > 2}
truth:
  b: {Intercept: 4.1589, dosed: 0}  # a control mean of 64
  alpha: 4
grid:
  truth.b[dosed]: [0, -0.6931]

tests: [C(group)]
methods:
  negbinomial_lrt: {estimator: ml, formula: y ~ C(group), test: lrt, df: none, ci: wald}
  negbinomial_bootstrap: {estimator: ml, formula: y ~ C(group), test: bootstrap, resamples: 500, ci: wald}

published:
  - source: Szöcs and Schäfer (2015), the bootstrap
    table: szoecs_bootstrap.csv
labels:
  truth.b[dosed]: log rate ratio
  test[C(group)]: the groups
