"""Functions from tables and arrays to matplotlib figures. None reads or writes a file."""
