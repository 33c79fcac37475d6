title: What should a small study of rare events use?
aims: Maximum likelihood is compared with Firth's method, where one arm often has no event.
model: binomial
formula: ill ~ treated + age
seed: 12
replicates: 1000
design:
  observations: 60
  covariates:
    treated: {distribution: bernoulli, balanced: true}
    age: normal
truth:
  b: {Intercept: -1.5, treated: 0, age: 0.5}
grid:
  truth.b[treated]: [0, -1.5]
tests: [treated]
methods:
  ml_wald: {estimator: ml, test: wald, ci: wald}
  ml_default: {estimator: ml}
  firth_wald: {estimator: firth}
  firth_profile: {estimator: firth, test: lrt, ci: profile}
labels: {"test[treated]": the treatment, "truth.b[treated]": log odds ratio}
