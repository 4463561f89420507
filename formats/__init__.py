"""Recordings on disk, read and written in chunks."""
