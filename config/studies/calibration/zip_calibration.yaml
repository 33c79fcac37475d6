title: Calibration of the zip samplers
model: zip
seed: 11
replicates: 1000
truth: prior
design: {observations: 20}
priors: {theta_shape: 3, theta_rate: 1.5, phi_a: 2, phi_b: 2}
methods:
  tuned: {sampler: tuned}
  textbook: {sampler: textbook, mcmc: {thin: 5}}
mcmc: {chains: 2, draws: 500}
calibration: {false_alarm: 0.0007}  # 14 studies share 1 in 100
traces: none
