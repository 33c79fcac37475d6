"""This package runs a study with Snakemake: it plans the jobs, keeps track of them and shows progress."""
