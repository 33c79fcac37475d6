title: Brost's nested zero-inflated Poisson simulation
aims: >-
  One data set at the settings of Brian M. Brost's script in bmbrost/zero, fitted with the right sampler
  and with the write-up's, which subtracts the prior term in each group's conditional where it should add it.
model: zip_nested
seed: 1
replicates: 1
design: {groups: 12, subgroups: 5, observations: 1000}
truth:
  mu_beta: [-0.5, 1]
  Sigma_beta: [[0.75, -0.084375], [-0.084375, 0.75]]
  Sigma_alpha: [[0.25, -0.009375], [-0.009375, 0.25]]
  p: 0.35
methods:
  tuned: {sampler: tuned}
  as_printed: {sampler: as_printed, mcmc: {draws: 1000, thin: 2}}
traces: all
