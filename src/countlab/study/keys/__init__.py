"""This package declares and checks the keys of a study file."""
