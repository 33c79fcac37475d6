"""This package factorises the coefficients' sparse precision matrix. It knows no distribution."""
