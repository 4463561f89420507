"""Records, headers and their order: what a file is made of. Part of the stored format."""
