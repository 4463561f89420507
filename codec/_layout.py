"""How a stream is cut into spans, a span into frames, and a frame's rows into tracks."""

from itertools import pairwise

from ._header import MAX_ROWS

LANES = 16
TRACK_SAMPLES = 4096


def default_span(detectors: int) -> int:
    """Small arrays get longer spans, whose pieces fill the vector lanes in place of detectors."""
    return TRACK_SAMPLES * max(1, 2 * LANES // detectors)


def tracks_per_row(samples: int) -> int:
    return max(1, (samples + TRACK_SAMPLES // 2) // TRACK_SAMPLES)


def frame_rows(detectors: int, span: int, itemsize: int) -> list[slice]:
    """The detectors of each frame: evenly shared, and in whole vectors where possible."""
    most = max(1, MAX_ROWS // tracks_per_row(span) // max(1, itemsize // 8))
    unit = LANES if most >= LANES else 1
    units = -(-detectors // unit)
    frames = -(-units // (most // unit))
    edges = [min(detectors, unit * -(-units * index // frames)) for index in range(frames + 1)]
    return [slice(*pair) for pair in pairwise(edges)]
