"""Evidence of what compression costs: simulations, measures, replay, maps and spectra."""

from ._measures import gain, noise_floor, noise_increase, white_level
from ._simulate import simulate

__all__ = ["gain", "noise_floor", "noise_increase", "simulate", "white_level"]
