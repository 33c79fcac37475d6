"""Compiled parts that models and diagnostics share."""
