"""The netCDF files of a study: data, summaries and traces, a batch of replicates a file."""
