title: Calibration under every family of priors
model: betabinomial
formula: y | trials(n) ~ x + v + (1 + x + v | site) + (1 + x || observer) + (1 | year) + ar1(year + 0 | site)
seed: 26
replicates: 1000
truth: prior
design:
  factors: {site: 4, observer: 3, year: [1, 2, 4]}
  covariates:
    x: uniform
    v: normal
    n: {value: "12"}
priors:
  intercept_sd: 1
  b: {distribution: t, df: 3, scale: 0.5}
  b_each: {v: {distribution: normal, mean: 0.3, sd: 0.4}}
  kappa: {distribution: lognormal, meanlog: 3, sdlog: 1}
  sigma: {distribution: half_t, df: 4, scale: 0.4}  # left to the ar1 term
  sigma_each:
    1|site: {distribution: gamma, shape: 2, rate: 0.3, of: precision}
    x|site: {distribution: uniform, low: 0.2, high: 0.9}
    v|site: {distribution: half_normal, sd: 0.2, of: variance}
    1|observer: {distribution: half_cauchy, scale: 0.03}
    x|observer: {distribution: inverse_gamma, shape: 3, scale: 1}
    1|year: {distribution: exponential, mean: 0.3}
mcmc: {chains: 2, draws: 300}
calibration: {false_alarm: 0.0007}  # 14 studies share 1 in 100
traces: none
