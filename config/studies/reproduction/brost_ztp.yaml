title: Brost's zero-truncated Poisson simulation
aims: >-
  One data set at the settings of Brian M. Brost's script in bmbrost/zero. He draws 200 rows a group and
  drops the zeros. Here all 200 are drawn from the truncated distribution, so more rows have low rates.
model: ztp
seed: 1
replicates: 1
design: {groups: 10, observations: 200}
truth:
  mu_beta: [0, 2.5]
  Sigma: [[0.75, -0.084375], [-0.084375, 0.75]]
traces: all
