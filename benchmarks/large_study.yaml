title: 100,000 fits of the zero-truncated Poisson regression
model: ztp
seed: 1
replicates: 100000
design: {groups: 10, observations: 20}
truth:
  mu_beta: [1.0, 0.5]
  Sigma: [[0.25, 0], [0, 0.1]]
mcmc: {chains: 4, draws: 500}
traces: none
