"""This package makes a scenario's designs and data sets."""
