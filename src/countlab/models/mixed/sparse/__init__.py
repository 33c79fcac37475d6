"""The sparse Cholesky factor of the coefficients' precision matrix. It knows no distribution."""
