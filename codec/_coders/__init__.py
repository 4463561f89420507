"""Quantisers and entropy coders. Their decoders are part of the stored format."""
