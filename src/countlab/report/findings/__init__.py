"""This package states findings in plain words, each computed from a table of results."""
