title: Recovery of the nested zero-inflated Poisson regression
aims: >-
  How well are the coefficients recovered at all three levels as structural zeros become common?
model: zip_nested
seed: 4
replicates: 100
design: {groups: 6, subgroups: 4, observations: 25}
truth:
  mu_beta: [1.0, 0.5]
  Sigma_beta: [[0.25, 0], [0, 0.1]]
  Sigma_alpha: 0.1
  p: 0.7
priors: {S0: 0.15}  # near the true variances; the default of 1 would inflate them
grid:
  design.groups: [6, 12]
  truth.p: [0.4, 0.8]
