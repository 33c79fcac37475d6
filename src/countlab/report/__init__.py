"""This package makes figures and pages from results that are already worked out."""
