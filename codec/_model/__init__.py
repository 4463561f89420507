"""What encoder and decoder both know of a track. Part of the stored format."""
