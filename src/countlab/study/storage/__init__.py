"""A study's data, summaries and traces are stored in netCDF files, with a batch of replicates in each."""
