title: Which test finds an effect in a small toxicity experiment?
aims: >-
  Six groups of negative binomial counts are compared by five tests. Without an effect,
  the share of significant tests is a false-positive rate. With one, it is power.
model: negbinomial
formula: y ~ dosed
seed: 21
replicates: 200  # the paper has 1,000
design:
  factors: {group: 6}
  observations: 3
  covariates:
    dosed: {value: group > 2}  # the first two groups have the control mean
truth:
  b: {Intercept: 0.6931, dosed: 0}
  alpha: 4
grid:
  truth.b[dosed]: [0, -0.6931]  # no effect, or half the control mean
  design.observations: [3, 6, 9]
  truth.b[Intercept]: [0.6931, 1.3863, 2.0794, 2.7726, 3.4657, 4.1589, 4.8520]  # means of 2, 4, ... 128

tests: [C(group)]
methods:
  linear: {function: "szoecs.py:log_anova"}
  negbinomial_lrt: {estimator: ml, formula: y ~ C(group), test: lrt, df: none, ci: wald}
  quasi_f: {estimator: quasi, model: poisson, formula: y ~ C(group), test: lrt}
  poisson_lrt: {estimator: ml, model: poisson, formula: y ~ C(group), test: lrt, df: none, ci: wald}
  kruskal: {function: "szoecs.py:kruskal"}

published:
  - source: Szöcs and Schäfer (2015), "Ecotoxicology is not normal"
    table: szoecs.csv
    note: >-
      The rates are tallied from the authors' stored replicates. They left out the data sets on which
      glm.nb failed or warned, so that method is compared only where at least 990 of 1,000 remain.
labels:
  design.observations: counts in a group
  truth.b[Intercept]: log control mean
  truth.b[dosed]: log rate ratio
  test[C(group)]: the groups
