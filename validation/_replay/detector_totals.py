"""Each detector's white level, floor and errors over a recording whose detectors may change."""

from functools import partial

import numpy as np

from ...codec import Block, Stream
from ...codec.internal import Array
from .._measures import Band, Floats, WhiteMeter
from .floor_meter import FloorMeter, FloorSums


class DetectorTotals:
    """Meters the current stream, and adds it to totals by name when the next one starts."""

    def __init__(self, band: Band, segment: int) -> None:
        self._new_white = partial(WhiteMeter, band=band, segment=segment)
        self._white = self._new_white(0)
        self._band, self._floor = band, FloorSums()
        self._rows: dict[str, int] = {}
        self._stream: Stream | None = None
        self._reached = 0
        self.samples = np.zeros(0, np.int64)
        self.seconds = np.zeros(0)

    def add_original(self, piece: Block) -> Floats:
        """Returns the white level of each of the piece's detectors, as far as it is known."""
        stream, length = piece.stream, piece.data.shape[1]
        if stream != self._stream:
            self.close()
            self._open(stream)
        elif piece.position != self._reached:
            self._stream_white.skip()
            self._stream_floor.skip()
        self._reached = piece.position + length
        np.add.at(self.samples, self._stream_rows, length)
        np.add.at(self.seconds, self._stream_rows, length / (stream.rate or np.nan))
        self._stream_white.add(piece.data)
        self._stream_floor.add_original(piece.data)
        return self._stream_white.level

    def add_decoded(self, contender: object, piece: Block, decoded: Array) -> None:
        self._stream_floor.add_decoded(contender, piece.data, decoded)

    def close(self) -> None:
        """Call before reading the totals."""
        if self._stream is not None:
            self._white.absorb(self._stream_white, self._stream_rows)
            self._stream_floor.close()
        self._stream = None

    def _open(self, stream: Stream) -> None:
        self._stream = stream
        rows = [self._rows.setdefault(name, len(self._rows)) for name in stream.labels]
        self._stream_rows = np.array(rows, np.intp)
        self._stream_white = self._new_white(stream.detectors)
        self._stream_floor = FloorMeter(self._floor, self._stream_rows, self._band)
        new = (0, len(self._rows) - len(self.samples))
        self.samples, self.seconds = np.pad(self.samples, new), np.pad(self.seconds, new)

    @property
    def names(self) -> list[str]:
        return list(self._rows)

    @property
    def white(self) -> Floats:
        return self._white.level

    @property
    def floor(self) -> Floats:
        """The white level stands in where it is 0 or NaN, or the floor cannot be measured."""
        floor, white = self._floor.level, self.white
        return np.where((white > 0) & (floor > 0), floor, white)

    @property
    def finite_samples(self) -> Floats:
        return self._floor.samples

    def changed(self, contender: object) -> Array:
        return np.asarray((self._floor.errors[contender] > 0).any(axis=1))

    def increases(self, contender: object) -> Floats:
        """NaN for dead detectors, unless one has lost or gained a NaN: that is infinite."""
        increases = self._floor.increases(contender, self.floor)
        is_ruined = np.isinf(self._floor.errors[contender]).any(axis=1)
        return np.where(is_ruined, np.inf, increases)
