"""Models that are one function in a probabilistic programming language: NumPyro or PyMC."""
