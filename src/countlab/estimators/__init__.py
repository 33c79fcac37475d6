"""Maximum likelihood, quasi-likelihood and least squares, and tests of a formula's terms."""
