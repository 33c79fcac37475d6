# Needs the extras `numpyro` and `statsmodels`.
title: Our sampler, NumPyro and maximum likelihood on the same data sets
aims: >-
  Do two samplers of one posterior agree, what does each cost,
  and what does the hierarchy gain over fitting each group by maximum likelihood?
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
  numpyro:
    function: "ztp_numpyro.py:fit"
    options: {S0: 0.15}
  maximum_likelihood:
    function: "ztp_statsmodels.py:fit"
    time_limit: 60
