title: The fish tutorial
aims: >-
  How many of the 250 parties that visited a park went fishing, and how many fish does one that does
  catch? This repeats Patrick Graham's "Gibbs Sample for Zero-inflated Poisson model" (2021).
model: zip
# For the histogram, replace this block with `data: fish.csv`: the example data of UCLA's
# Institute for Digital Research and Education, which has no licence that would let it be shipped.
data:
  values: {count: [0, 7, 8]}
  frequency: [142, 40, 68]
  stand_in: >-
    The posterior depends on three totals alone: 250 parties, 142 with no catch and 824 fish in all.
    The study runs on made-up counts with those totals, so its posterior is that of the real data.
formula: count ~ 1
seed: 1
methods:
  textbook: {sampler: textbook}
mcmc: {chains: 5, warmup: 1000, draws: 1000}
published:
  - source: Graham (2021)
    ess: 5000
    values:
      theta:
        2.5%: 7.116817
        median: 7.620266
        97.5%: 8.163439
        rhat_as_printed: 0.9993479
        n_eff: 5142.301
        n_eff_chunks: [500, 422.9462, 500, 573.3479, 500, 500, 500, 567.7893, 578.2173, 500]
      phi:
        2.5%: 0.3713149
        median: 0.4329025
        97.5%: 0.4949896
        rhat_as_printed: 0.9990513
        n_eff: 5081.363
        n_eff_chunks: [500, 651.7193, 500, 500, 500, 358.1221, 500, 571.5219, 500, 500]
  - source: The exact posterior
    note: It is a mixture over the number of parties that fished and caught nothing.
    values:
      theta: {2.5%: 7.112285, median: 7.622097, 97.5%: 8.155441}
      phi: {2.5%: 0.372240, median: 0.432580, 97.5%: 0.494292}
