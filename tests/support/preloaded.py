"""Imported by the server that `forked.py` forks from."""

from support.forked import load_everything

load_everything()
