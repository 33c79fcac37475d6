title: Calibration of a binomial model with a spline and serial correlation
model: binomial
formula: y | trials(n) ~ ns(x, 2) + ar1(year + 0 | site)
seed: 24
replicates: 1000
truth: prior
design:
  factors: {site: 4, year: [1, 2, 3, 5, 6, 9]}  # with gaps
  covariates:
    x: uniform
    n: {value: 6 + 2 * site}
priors: {intercept_sd: 1, b_sd: 1, sigma_mean: 0.7}
mcmc: {chains: 2, draws: 300}
calibration: {false_alarm: 0.0007}  # 14 studies share 1 in 100
traces: none
