"""Simulation studies, from the study file to the tables. Knows no model by name."""
