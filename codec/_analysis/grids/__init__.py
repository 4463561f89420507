"""For lossless coding: the grid of values that each track lies on."""
