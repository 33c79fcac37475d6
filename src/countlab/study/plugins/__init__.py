"""This package loads and runs users' own methods and models."""
