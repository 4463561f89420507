"""Patches of sky, their harmonics and their mode coupling."""
