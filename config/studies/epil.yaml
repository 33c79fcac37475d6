title: The BUGS example "Epil"
aims: >-
  Does progabide reduce seizures? This fits model III of Breslow and Clayton (1993) to the counts of
  Thall and Vail (1990). BUGS centres the covariates and reports the intercept uncentred. Here they are
  left as they are, which under so flat a prior gives the same posterior.
model: poisson_glmm
data: MASS::epil
formula: y ~ log(base / 4) * trt + log(age) + V4
group: subject
seed: 1
priors: {R: 10000, precision_shape: 0.001, precision_rate: 0.001}
mcmc: {draws: 2500}
published:
  - source: OpenBUGS manual
    tolerance: 0.25
    note: The two manuals' runs differ from each other by up to 0.16 posterior sd.
    values:
      theta[Intercept]: {mean: -1.407, sd: 1.253}
      theta[log(base / 4)]: {mean: 0.8933, sd: 0.1403}
      theta[trt[T.progabide]]: {mean: -0.9485, sd: 0.4318}
      theta[log(base / 4):trt[T.progabide]]: {mean: 0.3484, sd: 0.2146}
      theta[log(age)]: {mean: 0.4816, sd: 0.3626}
      theta[V4]: {mean: -0.1047, sd: 0.0883}
      sigma1: {mean: 0.4979, sd: 0.0708}
      sigma2: {mean: 0.3627, sd: 0.0441}
  - source: MultiBUGS manual
    tolerance: 0.25
    values:
      theta[Intercept]: {mean: -1.288, sd: 1.295}
      theta[log(base / 4)]: {mean: 0.8725, sd: 0.1334}
      theta[trt[T.progabide]]: {mean: -0.9468, sd: 0.4346}
      theta[log(base / 4):trt[T.progabide]]: {mean: 0.3433, sd: 0.2183}
      theta[log(age)]: {mean: 0.4549, sd: 0.3787}
      theta[V4]: {mean: -0.1039, sd: 0.0872}
      sigma1: {mean: 0.4995, sd: 0.0708}
      sigma2: {mean: 0.3629, sd: 0.0439}
