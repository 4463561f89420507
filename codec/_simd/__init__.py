"""The vector type that kernels compute on, and how they are compiled."""
