# Run this study with `countlab run`, or see its design and its cost first with `countlab plan`.
title: How many wards does the stepped wedge need?
model: poisson
# Each period has its own rate, and each ward's rate also varies from period to period.
formula: infections ~ treated + C(period) + (1 | ward) + (1 | ward:period)
replicates: 4000  # the most fits to spend; four times as many halve the answer's error

design:
  factors: {ward: 12, period: 5}  # a row for each ward in each period
  covariates:
    # Equal numbers of wards start in periods 2 to 5, and then stay treated.
    start: {distribution: categorical, levels: [2, 3, 4, 5], per: ward, balanced: true}
    treated: {value: period >= start}

truth:
  such_that:
    rate(treated = 0, period = 1): 8  # a ward's infections in the first period
    rate(treated = 1) / rate(treated = 0): 0.75
    cv(ward): 0.3  # the coefficient of variation of the wards' true rates
    cv(ward/period): 0.32  # and that of a ward's rate in one period
  b:  # each later period's rate, as a share of the first's
    C(period)[T.2]: log(0.98)
    C(period)[T.3]: log(0.96)
    C(period)[T.4]: log(0.94)
    C(period)[T.5]: log(0.92)

tests: [treated]
methods:
  ml: {estimator: ml}

solve: {vary: design.factors.ward, between: [8, 120], parameter: "test[treated]", power: 0.8}
labels: {design.observations: counts, "test[treated]": the intervention}
