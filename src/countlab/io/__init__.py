"""This package reads users' tables and YAML, and writes netCDF and CSV files."""
