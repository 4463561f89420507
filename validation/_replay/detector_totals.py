"""Each detector's white level and errors over a recording whose set of detectors may change."""

from collections import defaultdict
from functools import partial

import numpy as np

from ...codec import Block, Stream
from ...codec.internal import Array
from .._measures import Band, ErrorMeter, Floats, WhiteMeter, increase


class DetectorTotals:
    """Meters the current stream, and adds it to totals by name when the next one starts."""

    def __init__(self, band: Band, segment: int) -> None:
        self._new_white = partial(WhiteMeter, band=band, segment=segment)
        self._white = self._new_white(0)
        self._errors: dict[object, ErrorMeter] = defaultdict(partial(ErrorMeter, 0))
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
        self._reached = piece.position + length
        np.add.at(self.samples, self._stream_rows, length)
        np.add.at(self.seconds, self._stream_rows, length / (stream.rate or np.nan))
        self._stream_white.add(piece.data)
        return self._stream_white.level

    def add_decoded(self, contender: object, piece: Block, decoded: Array) -> None:
        self._stream_errors[contender].add(piece.data, decoded)

    def close(self) -> None:
        """Call before reading the totals."""
        if self._stream is not None:
            self._white.absorb(self._stream_white, self._stream_rows)
            for contender, meter in self._stream_errors.items():
                self._errors[contender].absorb(meter, self._stream_rows)
        self._stream = None

    def _open(self, stream: Stream) -> None:
        self._stream = stream
        rows = [self._rows.setdefault(name, len(self._rows)) for name in stream.labels]
        self._stream_rows = np.array(rows, np.intp)
        self._stream_white = self._new_white(stream.detectors)
        self._stream_errors: dict[object, ErrorMeter] = defaultdict(
            partial(ErrorMeter, stream.detectors)
        )
        new = (0, len(self._rows) - len(self.samples))
        self.samples, self.seconds = np.pad(self.samples, new), np.pad(self.seconds, new)

    @property
    def names(self) -> list[str]:
        return list(self._rows)

    @property
    def white(self) -> Floats:
        return self._white.level

    def finite_samples(self, contender: object) -> Array:
        return self._errors[contender].samples

    def errors(self, contender: object) -> Floats:
        return self._errors[contender].rms

    def increases(self, contender: object) -> Floats:
        """NaN for dead detectors, unless one has lost or gained a NaN: that is infinite."""
        errors = self.errors(contender)
        return np.where(np.isinf(errors), np.inf, increase(errors, self.white))
