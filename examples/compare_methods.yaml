# Needs the extra `statsmodels`.
title: Our sampler and maximum likelihood on the same data sets
aims: What does the hierarchy gain over fitting each group by maximum likelihood?
model: ztp
seed: 12
replicates: 100
design: {groups: 10, observations: 30}
truth:
  mu_beta: [1.0, 0.5]
  Sigma: [[0.25, 0], [0, 0.1]]
priors: {S0: 0.15}
mcmc: {draws: 500}
estimands:
  rate_ratio: exp(mu_beta[x1])
methods:
  tuned: {sampler: tuned}
  maximum_likelihood:
    function: "ztp_statsmodels.py:fit"
    time_limit: 60
