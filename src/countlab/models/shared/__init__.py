"""Several models use the parts in this package."""
