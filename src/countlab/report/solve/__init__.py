"""What `solve` found, in words and figures."""
