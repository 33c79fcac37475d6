"""These kernels update a normal hierarchy, whatever its likelihood is."""
