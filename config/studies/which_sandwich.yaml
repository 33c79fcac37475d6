title: Which errors should a cluster trial of a binary outcome use?
aims: A mixed model is compared with marginal models, in clinics of unequal size, with and without an effect.
model: binomial
formula: ill ~ treated + (1 | clinic)
seed: 11
replicates: 1000
design:
  factors: {clinic: 8}
  observations: "5 + people"
  covariates:
    treated: {distribution: bernoulli, per: clinic, balanced: true}
    people: {distribution: negbinomial, mean: 25, alpha: 2, per: clinic}
truth:
  b: {Intercept: -0.5, treated: 0}
  sigma: {"1|clinic": 0.6}
grid:
  design.factors.clinic: [8, 40]
  truth.b[treated]: [0, -0.7]
tests: [treated]
methods:
  mixed: {estimator: ml}
  unclustered: {estimator: ml, formula: ill ~ treated, cluster: clinic}
  cr0: {estimator: ml, formula: ill ~ treated, cluster: clinic, se: CR0}
  cr2: {estimator: ml, formula: ill ~ treated, cluster: clinic, se: CR2}
  cr3: {estimator: ml, formula: ill ~ treated, cluster: clinic, se: CR3}
  gee_cr0: {estimator: gee, formula: ill ~ treated, cluster: clinic}
  gee_cr3: {estimator: gee, formula: ill ~ treated, cluster: clinic, se: CR3}
labels: {"test[treated]": the treatment, "truth.b[treated]": log odds ratio}
