title: How much of a logistic regression's bias does Firth's method take away?
aims: >-
  Normal birth weights are drawn afresh for 100 mothers, from the fit to their real outcomes.
  Maximum likelihood is set beside mean bias reduction, which is Firth's method.
model: binomial
formula: normal_weight ~ age + white + smoke + premature + ht + loglwt
seed: 31
replicates: 5000  # the paper has 10,000
design:
  data: MASS::birthwt
  covariates:
    white: {value: race == 1}
    premature: {value: ptl > 0}
    loglwt: {value: log(lwt)}
  keep: ftv == 0  # the mothers who saw no physician in the first trimester
truth:
  b:
    Intercept: -8.496277
    age: -0.066932
    white: 0.690221
    smoke: -0.559537
    premature: -1.602837
    ht: -1.21144
    loglwt: 2.262073

methods:
  ml: {estimator: ml, ci: wald}
  firth: {estimator: firth, ci: wald}
unconverged: drop  # the paper leaves out the fits with separation

statistics:
  Intercept_too_low: b[Intercept] < truth(b[Intercept])
  age_too_low: b[age] < truth(b[age])
  white_too_low: b[white] < truth(b[white])
  smoke_too_low: b[smoke] < truth(b[smoke])
  premature_too_low: b[premature] < truth(b[premature])
  ht_too_low: b[ht] < truth(b[ht])
  loglwt_too_low: b[loglwt] < truth(b[loglwt])

published:
  - source: Kosmidis, Kenne Pagui and Sartori (2020)
    table: kosmidis.csv
    note: The figures are the stored results of the R package brglm2.
