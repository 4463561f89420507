"""Fitting the link to its allocation. Only `clock.py` touches a clock or a file."""
