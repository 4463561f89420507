"""How a stream is cut into spans, a span into frames, and a frame's rows into tracks."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._dtypes import Array
from .._simd.vector import LANES
from .header import MAX_ROWS

# Fixed by the format. A track has one predictor and one set of side information, so longer tracks
# cost fewer bits, and shorter ones follow changing noise better.
TRACK_SAMPLES = 4096
SHORTEST_CODED_TRACK = 16


def span_length(detectors: int, chosen: int | None = None) -> int:
    """Samples in a span, unless the user has `chosen` how many.

    Small arrays get longer spans, whose tracks fill the vector lanes in place of detectors.
    """
    # From about eight detectors on, common modes can save bits. Each track of a row would need
    # modes of its own, so those arrays get fewer tracks.
    tracks = 4 * LANES if detectors < 8 else 2 * LANES
    return chosen or TRACK_SAMPLES * max(1, tracks // detectors)


def release_threshold(span: int) -> int:
    """A span is released once a quarter of the next has arrived.

    So the last one before a flush absorbs a short remainder, which as a frame of its own would be
    mostly side information.
    """
    return span + span // 4


def next_span(waiting: int, span: int, flush: bool) -> int:
    """How many of these consecutive samples to encode now, as one span. 0 means wait for more."""
    if waiting >= release_threshold(span):
        return span
    return waiting if flush else 0


def tracks_per_row(samples: int) -> int:
    return max(1, (samples + TRACK_SAMPLES // 2) // TRACK_SAMPLES)


def frame_rows(detectors: int, span: int, itemsize: int) -> list[slice]:
    """The detectors of each frame: evenly shared, and in whole vectors where possible."""
    # MAX_ROWS tracks at most, and fewer of samples wider than 8 bytes, to fit in a record.
    most = max(1, MAX_ROWS // tracks_per_row(span) // max(1, itemsize // 8))
    unit = LANES if most >= LANES else 1
    units = -(-detectors // unit)
    frames = -(-units // (most // unit))
    edges = [min(detectors, unit * -(-units * index // frames)) for index in range(frames + 1)]
    return [slice(*pair) for pair in pairwise(edges)]


class Tracks(NamedTuple):
    """A frame's rows, each cut into equal tracks. A row's last track overlaps the one before."""

    rows: int
    samples: int

    @property
    def per_row(self) -> int:
        return tracks_per_row(self.samples)

    @property
    def number(self) -> int:
        return self.rows * self.per_row

    @property
    def length(self) -> int:
        return -(-self.samples // self.per_row)

    @property
    def starts(self) -> Array:
        return np.minimum(np.arange(self.per_row) * self.length, self.samples - self.length)

    def cut(self, rows: Array) -> Array:
        if self.per_row == 1:
            return rows
        pieces = [rows[:, start : start + self.length] for start in self.starts]
        return np.stack(pieces, axis=1).reshape(self.number, self.length)

    def join(self, tracks: Array, rows: Array) -> None:
        for index, start in enumerate(self.starts):
            rows[:, start : start + self.length] = tracks[index :: self.per_row]
