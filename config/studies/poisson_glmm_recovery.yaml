title: Recovery of the Poisson mixed model
aims: >-
  Can the variation between groups be told from the variation between rows,
  and do the fixed effects suffer as the latter grows?
model: poisson_glmm
seed: 5
replicates: 100
design: {groups: 10, observations: 8}
truth:
  theta: [1.5, 0.2]
  sigma1: 0.5
  sigma2: 0.3
grid:
  design.groups: [6, 12, 24]
  truth.sigma2: [0.3, 0.6]
