# Jobs run in the Python that runs Snakemake, with the countlab installed there, so they need only a shell's tools.
channels:
  - conda-forge
dependencies:
  - coreutils
