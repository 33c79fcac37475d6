title: Brost's zero-truncated negative binomial simulation
aims: >-
  One data set at the settings of Brian M. Brost's script in bmbrost/zero. He draws 500 rows a group and
  drops the zeros. Here all 500 are drawn from the truncated distribution, so more rows have low rates.
model: ztnb
seed: 1
replicates: 1
design: {groups: 10, observations: 500}
truth:
  mu_beta: [0, 2.5]
  Sigma: [[0.75, -0.084375], [-0.084375, 0.75]]
  alpha: 2
traces: all
