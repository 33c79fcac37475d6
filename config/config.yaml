# The studies that `make`, `countlab run` and `snakemake` run. See README.md beside this file.
studies:
  - config/studies/cluster_trial.yaml
  - config/studies/dropped_slope.yaml
  - config/studies/ignored_serial.yaml
  - config/studies/zip_recovery.yaml
  - config/studies/ztp_recovery.yaml
  - config/studies/ztnb_recovery.yaml
  - config/studies/zip_nested_recovery.yaml
  - config/studies/poisson_glmm_recovery.yaml
  - config/studies/fish.yaml
  - config/studies/epil.yaml
