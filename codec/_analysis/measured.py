"""A frame whose noise has been measured, which is what either coder starts from."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._container.header import FrameHeader
from .._dtypes import Array
from .._payload.common_modes import Modes
from .._payload.signal import CodedSignal
from .noise.floor import NoiseFloor
from .noise.running_window import RunningWindow, Turns
from .noise.white_level import WhiteLevel
from .prediction.burg import NoiseTargets
from .prepare import Prepared

PRECISION = 2.0**-22
"""Of float32, relative to a track's peak, after a predictor's sums."""


class UnservedTracksError(Exception):
    """The frame must be coded again without these tracks, since they affect the shared modes."""

    def __init__(self, tracks: Array) -> None:
        self.tracks = tracks


class Encoded(NamedTuple):
    """What a coder makes of a frame."""

    kinds: Array
    signal: CodedSignal
    rescued: CodedSignal | None
    modes: Modes | None
    squared_errors: Array
    """Summed over each track."""
    harm: Array
    """The same, with each error over the floor at its time."""


@dataclass(frozen=True)
class MeasuredFrame:
    header: FrameHeader
    tracks: Array
    prepared: Prepared
    window: RunningWindow
    turns: Turns
    white: WhiteLevel
    floor: NoiseFloor
    seeds: Array

    def targets(self, error: Array | float, relative_error: float = 0.0) -> NoiseTargets:
        """For a coder whose error has this variance, plus this share of the residual's."""
        # Counting rounding as noise keeps the taps small enough for float32.
        error = np.square(np.maximum(self.prepared.peak * PRECISION, PRECISION)) + error
        return NoiseTargets(
            error=error,
            least_residual=np.minimum(self.white.harmonic_mean, self.floor.level),
            good_enough=np.zeros(len(error), np.float32),
            relative_error=relative_error,
        )

    def give_up(self, tracks: Array) -> None:
        """Call it as soon as a failure shows, so that little work is done twice."""
        if np.count_nonzero(unserved := np.logical_and(tracks, self.prepared.coded)):
            raise UnservedTracksError(unserved)
