"""This package shows what `solve` found, in words and figures."""
