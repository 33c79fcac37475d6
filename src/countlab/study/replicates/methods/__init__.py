"""The three kinds of method that a study can run, behind the one interface in `interface.py`."""
