"""This package searches for the size or the effect that just meets a target of power or width."""
