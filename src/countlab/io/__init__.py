"""Tables and study files in, netCDF and CSV out."""
