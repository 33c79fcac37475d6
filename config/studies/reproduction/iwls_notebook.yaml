title: The IWLS notebook
aims: >-
  The notebook "Generalized Linear Models V" (2018, after Gamerman 1997) fits its own simulated data
  with a sampler that has errors. One of them judges each group's effect at the starting value of theta,
  which holds the chain near its start. This repeats its run, errors included, and sets the right
  posterior beside it.
model: poisson_glmm
data: ../../../tests/data/glmm_tutorial.csv
formula: y ~ x
group: group
seed: 1
priors: {R: 10}
methods:
  as_printed:
    sampler: as_printed
    mcmc: {chains: 1, warmup: 1000, draws: 500, thin: 10}
    init: {theta: [0, 1], beta: 0, gamma: 0, sigma1: 1, sigma2: 0.316227766}  # precisions 1 and 10
  tuned:
    sampler: tuned
    mcmc: {draws: 2500}
published:
  - source: Its printed output
    method: as_printed
    ess: 400
    note: >-
      It prints an acceptance rate of 0.8314, having divided the acceptances of 5,999 steps by 5,000.
      That is a rate of 0.693.
    values:
      theta[Intercept]: {mean: 0.1029, acceptance: 0.693}
      theta[x]: {mean: 0.9738}
      beta[1]: {mean: 0.508}
      beta[2]: {mean: 1.038}
      beta[3]: {mean: -0.201}
      beta[4]: {mean: 0.414}
