"""Fitting the link to its allocation. Only `level.py` touches a clock or a file."""
