"""The path from a data acquisition system at the Pole to subscribers on the ground."""
