"""The signals that tracks share, which are coded once for all of them."""
