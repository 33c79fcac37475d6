title: Which standard errors keep their coverage when rows are correlated within clusters?
aims: >-
  Clusters have 5 rows, whose counts are linked by a Gaussian copula with the correlation rho. A regression that
  ignores this gets its own errors, a sandwich by rows and a sandwich by clusters, and is set beside a GEE.
model: poisson
formula: y ~ x
seed: 30
replicates: 1500  # the paper has 10,000
design:
  factors: {cluster: 100}
  observations: 5
  covariates:
    of_cluster: {sd: sqrt(0.25), per: cluster}
    x: {mean: of_cluster, sd: sqrt(0.75)}
    rho: {value: 0}
    shared: {per: cluster}
    own: normal
    z: {value: sqrt(rho) * shared + sqrt(1 - rho) * own}
  copula: z
truth:
  b: {Intercept: 0, x: 0.85}
grid:
  model: [binomial, poisson]
scenarios:
  - {design.factors.cluster: 100, design.covariates.rho.value: 0}
  - {design.factors.cluster: 100, design.covariates.rho.value: 0.5}
  - {design.factors.cluster: 100, design.covariates.rho.value: 0.9}
  - {design.factors.cluster: 10, design.covariates.rho.value: 0.25}
  - {design.factors.cluster: 50, design.covariates.rho.value: 0.25}

statistics: {error: "se(b[x])"}
methods:  # the paper's intervals are normal
  standard: {estimator: ml, ci: wald}
  rows: {estimator: ml, se: CR0, df: none}
  clusters: {estimator: ml, se: CR1, cluster: cluster, df: none}
  gee: {estimator: gee, correlation: exchangeable, cluster: cluster, df: none}

published:
  - source: Zeileis, Köll and Graham (2020)
    table: zeileis.csv
    note: >-
      The figures are the stored results of the R package sandwich. Its HC2 and HC3 are left out, since they take the
      leverage in another way than CR2 and CR3.
labels:
  design.covariates.rho.value: rho
