"""What each codec gains from a smaller residual, and what it will pay for that in shared modes."""

import numpy as np

from ._samples import Array


class Bargain:
    """At a variable rate a bit is a bit, wherever it is spent or saved."""

    search_samples = 1 << 19
    """About how many of a frame's samples to search for patterns."""

    def noise(self, floor: Array) -> Array:
        """The variance, in each track, below which templates need not resolve anything."""
        return floor

    def loss(self, variances: Array, tracks: Array) -> Array:
        """In bits a sample, less a constant, for these residual variances of `tracks`."""
        bits: Array = np.log2(variances) / 2
        return bits

    def price(self, side_bits: Array) -> Array:
        """The loss that so many bits a sample of side information are worth."""
        return side_bits


class FixedRateBargain(Bargain):
    """A fixed rate is chosen for its known size and its known loss: stay near both."""

    # Only strong modes pay here, and few samples are enough to find those.
    search_samples = 1 << 18

    def __init__(self, white_levels: Array) -> None:
        self._white_levels = white_levels

    def noise(self, floor: Array) -> Array:
        noise: Array = np.maximum(floor, self._white_levels)
        return noise

    def loss(self, variances: Array, tracks: Array) -> Array:
        # The nominal loss is that of a residual at the white level. Doing much better than that
        # earns nothing, and doing clearly worse counts double.
        excess = variances / self._white_levels[tracks]
        bits: Array = np.log2(np.maximum(excess, 0.9) * np.maximum(excess, 1.15)) / 2
        return bits

    def price(self, side_bits: Array) -> Array:
        price: Array = 1.3 * side_bits + 5 * np.maximum(side_bits - 0.21, 0)
        return price
