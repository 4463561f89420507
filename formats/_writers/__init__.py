"""Writing decoded samples in other formats."""
