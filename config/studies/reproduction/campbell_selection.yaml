title: Does choosing a count model by AIC or BIC spoil its test?
aims: >-
  A covariate has no effect on counts whose variance is 1 + phi times their mean. Four models each test it by
  Wald's test, jointly over their parts, and the model with the least AIC or BIC is then taken as if it had been planned.
model: negbinomial1
formula: y ~ x
seed: 29
replicates: 3000  # the paper has 15,000
design:
  observations: 50
  covariates:
    x: {distribution: normal, sd: 10}
truth:
  b: {Intercept: 0.5, x: 0}
  phi: 1
grid:
  truth.phi: [1.0e-9, 0.5, 1]  # the first gives Poisson counts
  design.observations: [50, 250]

tests: [joint(x)]
statistics:  # In the paper, a fit that gives no p-value counts as not significant.
  significant: "!is.na(p(test[joint(x)])) & p(test[joint(x)]) < 0.05"
methods:
  poisson: {estimator: ml, model: poisson, test: wald, ci: wald}
  nb: {estimator: ml, model: negbinomial, test: wald, ci: wald}
  zip: {estimator: ml, model: zero_inflated_poisson, zero: ~ x, test: wald, ci: wald}
  zinb: {estimator: ml, model: zero_inflated_negbinomial, zero: ~ x, test: wald, ci: wald}
  after_aic: {choose: [poisson, nb, zip, zinb], by: aic}
  after_bic: {choose: [poisson, nb, zip, zinb], by: bic}

published:
  - source: Campbell (2021), on model selection
    table: campbell_selection.csv
    note: >-
      The rates are tallied from the author's stored replicates. His negative binomial errors come from the
      expected curvature, and ours from the observed one, so a gap of 1 point is allowed in all rates but Poisson's.
labels:
  design.observations: rows
  truth.phi: phi
