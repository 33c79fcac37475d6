title: Calibration around the fit of the medpar hospital stays
aims: >-
  Is the sampler right where these data put the posterior, under the default priors?
seed: 20
replicates: 200
truth: {posterior: ../../results/medpar.nc}  # `make calibrate` fits it
methods:
  tuned: {}
  planted_fault: {model: "planted_fault.py:MODEL"}  # a negative control, which must fail
mcmc: {chains: 2, draws: 200}
calibration: {false_alarm: 0.0007}  # 14 studies share 1 in 100
traces: none
