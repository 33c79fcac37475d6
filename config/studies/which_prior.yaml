title: Which prior should the sd of a few groups have?
aims: Four priors for the sd between sites are compared, where that sd is small and where it is large.
model: poisson
formula: y ~ (1 | site)
seed: 12
replicates: 400
design:
  factors: {site: 3}
  observations: 10
truth:
  b: {Intercept: 1}
  sigma: {"1|site": 0.1}
grid:
  design.factors.site: [3, 5, 10, 30]
  truth.sigma[1|site]: [0.1, 0.5]
methods:
  exponential: {}  # the default, with a mean of 1
  half_t:
    priors: {sigma: {distribution: half_t, df: 3, scale: 2.5}}
  uniform:
    priors: {sigma: {distribution: uniform, low: 0, high: 100}}
  vague_gamma:
    priors: {sigma: {distribution: gamma, shape: 0.001, rate: 0.001, of: precision}}
estimate: median
mcmc: {chains: 2, draws: 500}
traces: none
labels: {"sigma[1|site]": the sd between sites, "truth.sigma[1|site]": true sd}
