"""The bytes of the two classes that hold detectors, with their samples taken out or put back.

A template is a blob without its samples. What is written around them stays as it was, so a file
keeps the class versions that its own library reads.
"""

import bz2
import struct
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .g3_frames import sized
from .g3_library import Ticks, flac_stream

_TIMESTREAM_TYPES = ("<f8", "<f4", "<i4", "<i8")
_NO_NAN, _ALL_NAN, _SOME_NAN = range(3)
# By numpy's type number, which for int64 depends on the platform.
_SUPER_TYPES = {5: "<i4", 7: "<i8", 9: "<i8", 11: "<f4", 12: "<f8"}
_FLAC, _BZ2, _CONSTANT = 1, 2, 4
_SUPER_DEPTH = 24
_FINE_SPACING = 1 / 4  # With finer floats, two roundings add up to under half a count.
_NEW = 1 << 31  # Set in the number of a class or a pointer, where it first appears.
_SAME_CLASS = 1 << 30
_SPAN = struct.Struct("<qq")


class _Cursor:
    def __init__(self, blob: bytes) -> None:
        """Starts after the class name."""
        self.blob, self.at = blob, 0
        self.expect(self.read("BI") == (1, _NEW | 1))
        self.text()

    def read(self, fields: str) -> tuple[int, ...]:
        return struct.unpack(f"<{fields}", self.take(struct.calcsize(f"<{fields}")))

    def number(self, field: str) -> int:
        return self.read(field)[0]

    def take(self, size: int) -> bytes:
        self.skip(size)
        return self.blob[self.at - size : self.at]

    def skip(self, size: int) -> None:
        self.at += size
        self.expect(size >= 0 and self.at <= len(self.blob))

    def text(self) -> str:
        return self.take(self.number("Q")).decode()

    def expect(self, is_so: bool) -> None:
        if not is_so:
            raise ValueError("a map of timestreams is stored in an unknown way")


class _Row(NamedTuple):
    begins: int
    start_at: int
    samples_at: int
    dtype: str
    level: int
    depth: int
    """Of its FLAC, or 0 without."""


class StoredMap:
    """A G3TimestreamMap, whose timestreams all start and stop together.

    Its template has zeros for their times, and ends with the one start and stop. So it is nearly
    the same in every scan.
    """

    def __init__(self, blob: bytes, is_template: bool = False) -> None:
        self._blob, self.names, self._rows = blob, list[str](), list[_Row]()
        cursor, version = _Cursor(blob), 0
        _, map_version, _, count = cursor.read("IIIQ")
        cursor.expect(map_version == 3 and count > 0)
        for index in range(count):
            begins = cursor.at if index else 0
            self.names.append(cursor.text())
            kind, pointer = cursor.read("II")
            cursor.expect(kind == _SAME_CLASS and pointer > _NEW)
            # A class states its version where it first appears: G3Time's follows the units.
            version = version if index else cursor.number("I")
            cursor.expect(2 <= version <= 4)
            cursor.skip(4 if index else 8)
            start_at = cursor.at
            level = cursor.read("qqB")[2]
            depth, code = (24, 1) if level else (0, 0)
            if level and version >= 4:
                depth, code = cursor.read("BI")
            elif not level and version >= 3:
                code = cursor.number("I")
            cursor.expect(code < len(_TIMESTREAM_TYPES) and (not level or depth in (24, 32)))
            row = _Row(begins, start_at, cursor.at, _TIMESTREAM_TYPES[code], level, depth)
            self._rows.append(row)
            if not is_template:
                if level and cursor.number("B") == _SOME_NAN:
                    cursor.skip(cursor.number("Q"))
                cursor.skip(cursor.number("Q") * (1 if level else np.dtype(row.dtype).itemsize))
        cursor.expect(cursor.at == len(blob) - is_template * _SPAN.size)
        self.quanta = np.array([row.level > 0 or "i" in row.dtype for row in self._rows], float)
        """What each row is rounded to, or 0."""
        self.is_single = np.array([row.dtype == "<f4" for row in self._rows])

    def template(self) -> bytes:
        span = self._blob[self._rows[0].start_at :][: _SPAN.size]
        return b"".join([*(self._head(row, bytes(_SPAN.size)) for row in self._rows), span])

    def holds(self, data: NDArray[Any]) -> bool:
        """Whether `filled` would store these values as they are."""
        depths = np.array([row.depth for row in self._rows])
        return all(_are_counts(data[depths == depth], depth) for depth in set(depths) - {0})

    def filled(self, data: NDArray[Any]) -> bytes:
        """From a template."""
        parts, span = [], self._blob[-_SPAN.size :]
        for row, values in zip(self._rows, data, strict=True):
            parts.append(self._head(row, span))
            if not row.level:
                parts += [struct.pack("<Q", len(values)), _as_type(values, row.dtype).tobytes()]
                continue
            if (absent := ~np.isfinite(values)).any() and not absent.all():
                parts += [bytes([_SOME_NAN]), sized(absent.tobytes())]
            else:
                parts.append(bytes([_ALL_NAN if absent.any() else _NO_NAN]))
            parts.append(sized(flac_stream(_counts(values, row.depth), row.level, row.depth)))
        return b"".join(parts)

    def _head(self, row: _Row, span: bytes) -> bytes:
        after = self._blob[row.start_at + _SPAN.size : row.samples_at]
        return self._blob[row.begins : row.start_at] + span + after


class StoredSuper:
    """A G3SuperTimestream. Its template ends where its samples begin."""

    def __init__(self, blob: bytes, is_template: bool = False) -> None:
        self._blob, cursor = blob, _Cursor(blob)
        _, version, _, self._level, _ = cursor.read("IIIbb")
        cursor.expect(version == 0)
        self._times_at = cursor.at
        self.ticks = _read_times(cursor)
        self._names_at = cursor.at
        self.names = [cursor.text() for _ in range(cursor.read("IQ")[1])]
        code, _, rows, samples, *_, self._algorithms = cursor.read("35qb")
        cursor.expect(
            code in _SUPER_TYPES and (rows, samples) == (len(self.names), self.ticks.size)
        )
        self._dtype = np.dtype(_SUPER_TYPES[code])
        self.quanta = np.full(rows, float(self._dtype.kind == "i"))
        """What each row is rounded to, or 0."""
        self.is_single = np.full(rows, self._dtype == "<f4")
        if self._algorithms:
            stated = np.frombuffer(cursor.take(8 * cursor.number("Q")), "<f8")
            self.quanta = stated if self._dtype.kind == "f" else self.quanta
        self._samples_at = cursor.at
        if not is_template and self._algorithms:
            cursor.skip(4 * cursor.number("Q"))
            cursor.skip(cursor.number("i"))
        elif not is_template:
            cursor.skip(rows * samples * self._dtype.itemsize)
        cursor.expect(cursor.at == len(blob) and len(self.quanta) == rows)

    def with_even_times(self) -> bytes:
        """The blob as spt3g can load it unchanged: it fills gaps, and crashes on one sample."""
        count = max(len(self.ticks), 2)
        times = struct.pack("<bIQI", 0, 1, count, 1) + np.arange(count, dtype="<i8").tobytes()
        return self._blob[: self._times_at] + times + self._blob[self._names_at :]

    def template(self) -> bytes:
        return self._blob[: self._samples_at]

    def holds(self, data: NDArray[Any]) -> bool:
        """Whether `filled` would store these values as they are."""
        if not self._algorithms or self._dtype.kind == "i":
            return True
        return np.array_equal(self._values(self._counts(data)), data)

    def filled(self, data: NDArray[Any]) -> bytes:
        """From a template."""
        if not self._algorithms:
            return self._blob + _as_type(data, self._dtype.str).tobytes()
        rows = [self._packed(counts) for counts in self._counts(data)]
        offsets = np.cumsum([0, *map(len, rows)]).tolist()
        index = struct.pack(f"<Q{len(offsets) + 1}i", len(offsets), *offsets, offsets[-1])
        return b"".join([self._blob, index, *rows])

    def _counts(self, data: NDArray[Any]) -> NDArray[Any]:
        whole = f"<i{self._dtype.itemsize}"
        if self._dtype.kind == "i":
            return _as_type(data, whole)
        with np.errstate(all="ignore"):
            counts = _as_type(data / self.quanta[:, None], whole)
        # Where counts are as fine as the floats, the one that gives a value may be a neighbour.
        floats = counts.astype(self._dtype)
        if np.spacing(np.abs(floats).max(initial=0)) >= _FINE_SPACING:
            step = np.maximum(np.spacing(np.nextafter(np.abs(floats), 0)), 1)
            for side in (-1, 1):
                other = _as_type(floats + side * step, whole)
                is_better = (self._values(other) == data) & (self._values(counts) != data)
                counts = np.where(is_better, other, counts)
        return counts

    def _values(self, counts: NDArray[Any]) -> NDArray[Any]:
        """As so3g reads them."""
        return np.asarray(counts.astype(self._dtype) * self.quanta[:, None], self._dtype)

    def _packed(self, counts: NDArray[Any]) -> bytes:
        """The low 24 bits as FLAC, and the rest as one number or as bzip2."""
        used, body, rest = 0, b"", counts
        if self._algorithms & _FLAC:
            rest = (counts + (1 << _SUPER_DEPTH - 1)) & -(1 << _SUPER_DEPTH)
            stream = flac_stream(counts - rest, self._level, _SUPER_DEPTH)
            used, body = _FLAC, struct.pack("<i", len(stream)) + stream
            if len(body) >= counts.nbytes:
                used, body, rest = 0, b"", counts
        if used and np.all(rest == rest[0]):
            used, body = (used | _CONSTANT, body + rest[:1].tobytes()) if rest[0] else (used, body)
        elif self._algorithms & _BZ2:
            used, body = used | _BZ2, body + bzipped(rest.tobytes())
        elif used:
            used = 0
        is_shorter = used and len(body) < counts.nbytes
        return bytes([used]) + body if is_shorter else b"\0" + counts.tobytes()


def stored_timestreams(
    kind: str, blob: bytes, is_template: bool = False
) -> StoredMap | StoredSuper:
    """Raises ValueError if the blob is laid out in another way."""
    return (StoredSuper if kind == "G3SuperTimestream" else StoredMap)(blob, is_template)


def bzipped(content: bytes) -> bytes:
    """After its length, as so3g writes it."""
    packed = bz2.compress(content, 5)
    return struct.pack("<I", len(packed)) + packed


def _read_times(cursor: _Cursor) -> Ticks:
    if algorithm := cursor.number("b"):
        count, size = cursor.read("II")
        cursor.expect(algorithm == _BZ2)
        content = bz2.BZ2Decompressor().decompress(cursor.take(size), 8 * count)
    else:
        count = cursor.read("IQ")[1]
        cursor.skip(4 if count else 0)
        content = cursor.take(8 * count)
    return np.frombuffer(content, "<i8").astype(np.int64)


def _as_type(values: NDArray[Any], dtype: str) -> NDArray[Any]:
    whole = np.dtype(dtype).kind == "i"
    return (_counts(values, 8 * np.dtype(dtype).itemsize) if whole else values).astype(dtype)


def _counts(values: NDArray[Any], bits: int) -> NDArray[np.int64]:
    """The nearest that fit, and 0 for NaN. The library would truncate them, and wrap."""
    low, high = -(1 << bits - 1), (1 << bits - 1) - 1
    if values.dtype.kind == "f":
        nearest = np.nan_to_num(np.rint(values, dtype=np.float64), posinf=0, neginf=0)
        # As a float, the largest 64-bit integer rounds up to one that does not fit.
        values = nearest.clip(low, min(high, np.nextafter(2.0**63, 0)))
    return values.astype(np.int64).clip(low, high)


def _are_counts(values: NDArray[Any], bits: int) -> bool:
    again = _counts(values, bits).astype(values.dtype)
    return bool(np.all((again == values) | ~np.isfinite(values)))
