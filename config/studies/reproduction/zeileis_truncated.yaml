title: Do sandwich errors keep their coverage for zero-truncated counts?
aims: The design is that of zeileis.yaml. The counts are zero-truncated, and so there is no GEE.
model: truncated_poisson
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
  design.covariates.rho.value: [0, 0.5]

statistics: {error: "se(b[x])"}
methods:  # the paper's intervals are normal
  standard: {estimator: ml, ci: wald}
  rows: {estimator: ml, se: CR0, df: none}
  clusters: {estimator: ml, se: CR1, cluster: cluster, df: none}

published:
  - source: Zeileis, Köll and Graham (2020), for truncated counts
    table: zeileis_truncated.csv
labels:
  design.covariates.rho.value: rho
