# Each rule estimates its own memory and run time, and doubles them on a retry.
# Name an account or a partition after `--`: --default-resources slurm_account=NAME slurm_partition=NAME
executor: slurm
jobs: 100
retries: 2
latency-wait: 60
config:
  - job_seconds=900
