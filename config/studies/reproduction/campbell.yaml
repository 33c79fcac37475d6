title: What does ignoring overdispersion do to a Poisson regression's test?
aims: >-
  A covariate has no effect on counts whose variance is 1 + phi times their mean.
  It is tested by Wald's z test, under a Poisson and under a negative binomial model.
model: negbinomial1
formula: y ~ x
seed: 23
replicates: 2000  # the paper has 15,000
design:
  observations: 50
  covariates:
    x: {distribution: normal, sd: 10}
truth:
  b: {Intercept: 0.5, x: 0}
  phi: 1
grid:
  truth.phi: [1.0e-9, 0.5, 1, 3]  # the first gives Poisson counts
  truth.b[Intercept]: [0.5, 1.5, 2.5]
  design.observations: [50, 250]
exclude:  # the table has no figures for these
  - {truth.phi: 0.5, "truth.b[Intercept]": 2.5}
  - {truth.phi: 3, "truth.b[Intercept]": 2.5}

tests: [x]
methods:
  poisson_wald: {estimator: ml, model: poisson, df: none, test: wald, ci: wald}
  negbinomial_wald: {estimator: ml, model: negbinomial, df: none, test: wald, ci: wald}

published:
  - source: Campbell (2021), Methods in Ecology and Evolution 12
    table: campbell.csv
    note: >-
      The rates are tallied from the author's stored replicates. His negative binomial errors come from the
      expected curvature, and ours from the observed one, so with 50 rows a gap of 1 point is allowed.
labels:
  design.observations: rows
  truth.phi: phi
  truth.b[Intercept]: log mean
