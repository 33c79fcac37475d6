"""Pack a finished study for deposit, and check such an archive."""
