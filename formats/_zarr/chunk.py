"""A chunk that may be written many times, and whose samples are quantised once.

New samples are held exactly until there are enough to measure their noise. They then become a
piece: a lossy blob that is never coded again. A map gives each sample's source.
docs/format.md gives the bytes.
"""

import zlib
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import zstandard
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from ...codec import FormatError, compress, decompress
from ...codec.internal import TRACK_SAMPLES, Array

_MAGIC = b"TPZ\x01"

# The sources. WAITING, EDITED and KEPT are stored exactly. EDITED replaced a piece's sample and
# may be computed from it. KEPT is what is left of a piece that was otherwise overwritten.
_FILL, _WAITING, _EDITED, _KEPT, _FIRST_PIECE = range(5)

# Fewer samples cannot tell the noise floor from lines and drift.
SHORTEST_PIECE = 128
# A chunk's first write may be its last, at the array's edge, so it does not wait for a full track.
_SHORTEST_EDGE = 1024
# Noise that detectors share shows only if several are coded together.
_FEWEST_ROWS, _PLENTY_OF_ROWS = 4, 32
# Counts can equal the fill value by chance, but seldom so often in a row. Odd, to centre a filter.
_FILL_RUN = 5
# A piece that supplies less of its area than this is larger than those samples stored exactly.
_WORTH_KEEPING = 0.1


class Piece(NamedTuple):
    rows: Array
    columns: slice
    blob: bytes


@dataclass
class Chunk:
    rows: Array
    """(detectors, samples)."""
    sources: Array
    pieces: list[Piece]

    @classmethod
    def read(cls, stored: bytes, rows: Array) -> Self:
        """`rows` comes holding the fill value, and takes the samples."""
        if not stored.startswith(_MAGIC):
            data = decompress(stored)
            if data.ndim != 2 or len(data) != len(rows) or data.shape[1] > rows.shape[1]:
                raise _damaged(f"of shape {rows.shape} holds data of shape {data.shape}")
            sources = np.full(rows.shape, _FILL, "<u2")
            rows[:, : data.shape[1]], sources[:, : data.shape[1]] = data, _FIRST_PIECE
            whole = Piece(np.arange(len(rows)), slice(0, data.shape[1]), stored)
            return cls(rows, sources, [whole])
        if stored[4:8] != _checksum(stored[8:]):
            raise _damaged("fails its checksum")
        try:
            return cls._from_parts(_split(stored[8:]), rows)
        except (ValueError, IndexError, zstandard.ZstdError) as error:
            raise _damaged(f"does not fit its shape, {rows.shape} ({error})") from None

    @classmethod
    def _from_parts(cls, parts: list[bytes], rows: Array) -> Self:
        source_map, exact, *rest = parts
        if zstandard.frame_content_size(source_map) != 2 * rows.size:
            raise ValueError("its map has another size")
        sources = np.frombuffer(zstandard.decompress(source_map), "<u2").reshape(rows.shape)
        values = decompress(exact) if exact else np.empty(0, rows.dtype)
        if values.shape != (_is_exact(sources).sum(),):
            raise ValueError("it has another number of exact samples")
        rows[_is_exact(sources)] = values
        pieces: list[Piece] = []
        for place, blob in zip(rest[::2], rest[1::2], strict=True):
            numbers, data = np.frombuffer(place, "<i8"), decompress(blob)
            piece = Piece(numbers[1:], slice(numbers[0], numbers[0] + data.shape[1]), blob)
            area = piece.rows, piece.columns
            rows[area] = np.where(sources[area] == _FIRST_PIECE + len(pieces), data, rows[area])
            pieces.append(piece)
        if sources.max() >= _FIRST_PIECE + len(pieces):
            raise ValueError("a piece is missing")
        return cls(rows, sources, pieces)

    @classmethod
    def replacing(cls, old: Self | None, rows: Array, fill: Any) -> Self:
        """The chunk that holds `rows`, and takes from `old` every sample that has not changed."""
        chunk = cls(rows, np.full(rows.shape, _WAITING, "<u2"), [])
        if old and old.rows.shape == rows.shape:
            chunk._inherit(old)
        is_fill = _same(rows, np.full(1, fill, rows.dtype))
        if is_fill.any():
            in_run = maximum_filter1d(minimum_filter1d(is_fill, _FILL_RUN), _FILL_RUN)
            chunk.sources[in_run & (chunk.sources < _FIRST_PIECE)] = _FILL
        return chunk

    def _inherit(self, old: Self) -> None:
        same = _same(self.rows, old.rows)
        # A dead detector stays the same when all else is overwritten, so it has no say.
        varies = ~_same(old.rows, np.roll(old.rows, 1, axis=1))
        for source, piece in enumerate(old.pieces, _FIRST_PIECE):
            supplied = old.sources == source
            edited = np.zeros_like(supplied)
            edited[piece.rows, piece.columns] = old.sources[piece.rows, piece.columns] == _EDITED
            area = supplied | edited
            if (supplied & same & varies).sum() > _WORTH_KEEPING * (area & varies).sum():
                self.sources[area & (self.sources == _WAITING)] = _EDITED
                self.add(piece, supplied & same)
            else:
                self.sources[supplied & same] = _KEPT
        self.sources[same & (old.sources == _KEPT)] = _KEPT

    @property
    def written(self) -> Array:
        result: Array = self.sources != _FILL
        return result

    def ready(self, old: Self | None) -> Array | None:
        """A mask of the waiting samples that should now become a piece, if any should."""
        ready = self.sources == _WAITING
        ready &= ready.sum(axis=1, keepdims=True) >= SHORTEST_PIECE
        written, count = self.written, ready.any(axis=1).sum()
        changed = ready & ~_same(self.rows, old.rows) if old else ready
        fewest = min(_FEWEST_ROWS, len(ready) // 2 + 1)
        # Rows that came together are a block of the array. Those that come singly wait for more.
        wide = (
            changed.any(axis=1).sum() >= fewest
            or count >= _PLENTY_OF_ROWS
            or (count >= fewest and _looks_full(written, 1))
        )
        is_growing = old is not None and (old.written.any(axis=0) != written.any(axis=0)).any()
        needed = TRACK_SAMPLES if is_growing else _SHORTEST_EDGE
        long = ready.any(axis=0).sum() >= needed or _looks_full(written, 0)
        has_room = _FIRST_PIECE + len(self.pieces) < 1 << 16
        return ready if wide and long and has_room else None

    def add(self, piece: Piece, supplied: Array) -> None:
        self.sources[supplied] = _FIRST_PIECE + len(self.pieces)
        self.pieces.append(piece)

    def to_bytes(self) -> bytes:
        exact = self.rows[_is_exact(self.sources)]
        if len(self.pieces) == 1 and (self.sources == _FIRST_PIECE).all():
            return self.pieces[0].blob
        parts = [
            zstandard.compress(self.sources.tobytes()),
            compress(exact, lossless=True) if len(exact) else b"",
        ]
        for piece in self.pieces:
            parts += [np.r_[piece.columns.start, piece.rows].astype("<i8").tobytes(), piece.blob]
        body = b"".join(len(part).to_bytes(8, "little") + part for part in parts)
        return _MAGIC + _checksum(body) + body


def without_padding(rows: Array, fill: Any) -> Array:
    """Zarr pads the last chunk with the fill value, which would pass for a detector going dead."""
    used = np.flatnonzero(~_same(rows, np.full(1, fill, rows.dtype)).all(axis=0))
    return rows[:, : used[-1] + 1 if len(used) else 0]


def _looks_full(written: Array, across: int) -> bool:
    """Dead detectors and flagged times can equal the fill value, so some may be missing."""
    present = np.ravel(written.any(axis=across))
    return bool(present[-1] and present.mean() >= 0.75)


def _same(first: Array, second: Array) -> Array:
    """By bit pattern, so that NaN equals NaN, and -0 differs from 0."""
    result: Array = first.view(f"u{first.itemsize}") == second.view(f"u{second.itemsize}")
    return result


def _is_exact(sources: Array) -> Array:
    result: Array = (sources != _FILL) & (sources < _FIRST_PIECE)
    return result


def _checksum(body: bytes) -> bytes:
    return zlib.crc32(body).to_bytes(4, "little")


def _split(body: bytes) -> list[bytes]:
    parts, start = [], 0
    while start < len(body):
        stop = start + 8 + int.from_bytes(body[start : start + 8], "little")
        parts.append(body[start + 8 : stop])
        start = stop
    return parts


def _damaged(fault: str) -> FormatError:
    return FormatError(f"a chunk {fault}: restore it from another copy")
