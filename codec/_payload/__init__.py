"""A frame's body, as values and as bytes, and its decoder. Part of the stored format."""
