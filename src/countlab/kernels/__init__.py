"""This package holds compiled numerics that know no statistics."""
