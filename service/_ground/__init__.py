"""The daemon in the north: it receives, archives and publishes."""
