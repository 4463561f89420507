"""Side information: tables of integers in exponential-Golomb codes.

A table has a column for each track or event, and `depths` says how many lines each column has.
Each line is coded as differences from a centre, with a parameter that suits its spread.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros

from .._container.records import Bytes, damaged
from .._dtypes import Array
from .._errors import FormatError
from .._simd.jit import brief_kernel, inline, kernel
from .._simd.workspace import Workspace

# Values lie within ±2**55, so no code has more than this many digits.
_MAX_DIGITS = 58
_MAX_CODE_BYTES = 2 * _MAX_DIGITS // 8 + 1
# Bits move this many at a time, which at any position lie within eight bytes.
_PIECE = 56
_PIECE_MASK = (1 << _PIECE) - 1
# A line's centre need not be exact, and the median of so few values is quick to find.
_CENTRE_SAMPLES = 15
NO_EVENTS = np.zeros((2, 0), np.int64)

_TABLES = Workspace()


class ValueRange(NamedTuple):
    """The values that a reader accepts, and what to call one that it does not."""

    what: str
    low: int
    high: int

    @classmethod
    @cache
    def around_zero(cls, what: str, size: int) -> "ValueRange":
        return cls(what, -size, size)

    def check(self, values: Array) -> Array:
        if not _all_within(values.reshape(-1), self.low, self.high):
            raise self.broken()
        return values

    def broken(self) -> FormatError:
        return damaged(f"a frame has an impossible {self.what}")


class TableWriter:
    def __init__(self) -> None:
        self._shapes: list[int] = []
        self._numbers: list[Array | tuple[int]] = []
        self._sections: list[Bytes] = []

    def table(self, lines: Array, depths: Array | None = None) -> None:
        """`lines` is (lines, columns), or one line. Without `depths`, all of it is written."""
        if lines.size:
            self._shapes += (lines.size // lines.shape[-1], lines.shape[-1], depths is not None)
            self._numbers += (lines,) if depths is None else (depths, lines)

    def number(self, value: int) -> None:
        self._shapes += (1, 1, False)
        self._numbers.append((value,))

    def events(self, events: Array) -> None:
        """Write columns whose first line is a rising place."""
        self.number(events.shape[1])
        if events.size:
            gaps = events.copy()
            gaps[0, 1:] -= events[0, :-1] + 1
            self.table(gaps)

    def section(self, data: Bytes) -> None:
        """Bytes that follow the tables, the last section first. Only their number goes here."""
        self.number(len(data))
        self._sections.insert(0, data)

    def parts(self) -> list[Bytes]:
        numbers = np.concatenate(self._numbers, axis=None, dtype=np.int64)
        data = _TABLES.array((3 * (len(numbers) + 1) * _MAX_CODE_BYTES,), np.uint8)
        shapes = np.array(self._shapes, np.int64).reshape(-1, 3)
        bits = _write_tables(shapes, numbers, np.empty(_MAX_DIGITS, np.int64), data)
        return [data[: -(-bits // 8)].tobytes(), *self._sections]


class TableReader:
    def __init__(self, data: Bytes) -> None:
        self._view = memoryview(data).toreadonly()
        self._data = np.frombuffer(self._view, np.uint8)
        self._position = 0
        self._end = len(self._data)

    def table(self, lines: int, depths: Array, limits: ValueRange) -> Array:
        """The next table. Places below a column's depth are 0."""
        values = np.zeros((lines, len(depths)), np.int64)
        depths = depths.astype(np.int32, copy=False)
        self._position = _read_table(
            self._data, self._position, values, depths, limits.low, limits.high
        )
        if self._position > 8 * len(self._data):
            raise limits.broken()
        return values

    def line(self, present: Array, limits: ValueRange) -> Array:
        """A table of one line, with a value wherever `present` is true."""
        line: Array = self.table(1, present, limits)[0]
        return line

    def number(self, what: str, most: int) -> int:
        """A table of one value, which is its own centre."""
        value, self._position = _read_centre(self._data, self._position)
        if self._position > 8 * len(self._data) or not 0 <= value <= most:
            raise ValueRange(what, 0, most).broken()
        return value

    def events(self, places: int, values: ValueRange) -> Array:
        """A count, then a column for each event: its place and its value."""
        if not (count := self.number(values.what, places)):
            return NO_EVENTS
        each, where = np.ones(count, np.int32), ValueRange(values.what, 0, places - 1)
        found = where.check(np.cumsum(self.line(each, where) + 1) - 1)
        return np.array([found, self.line(each, values)])

    def section(self) -> memoryview:
        size = self.number("length", self._end)
        self._end -= size
        return self._view[self._end :][:size]

    def finish(self) -> None:
        if -(-self._position // 8) != self._end:
            raise damaged("a frame's tables and sections do not add up to its length")


@inline
def _digits(value: int) -> int:
    return int(64 - leading_zeros(value))


@inline
def _zigzag(value: int) -> int:
    return (value << 1) ^ (value >> 63)


@inline
def _unzigzag(code: int) -> int:
    return (code >> 1) ^ -(code & 1)


@inline
def _write_bits(data: Array, position: int, value: int, count: int) -> int:
    """At most 56. The bytes after them are overwritten."""
    used = position & 7
    word = (data[position >> 3] >> 8 - used << count | value) << 64 - used - count
    for place in range(8):
        data[np.uint64((position >> 3) + place)] = word >> 56 - 8 * place
    return position + count


@inline
def _write_code(data: Array, position: int, value: int, order: int) -> int:
    shifted = value + (1 << order)
    count = 2 * _digits(shifted) - 1 - order
    while count > _PIECE:
        count -= _PIECE
        position = _write_bits(data, position, shifted >> min(count, 63) & _PIECE_MASK, _PIECE)
    return _write_bits(data, position, shifted & (1 << count) - 1, count)


@inline
def _peek(data: Array, position: int) -> int:
    """The next `_PIECE` bits. Those beyond the data are 0."""
    word, first = 0, position >> 3
    if first + 8 <= len(data):
        for place in range(8):
            word = word << 8 | int(np.int64(data[np.uint64(first + place)]))
    else:
        for place in range(first, first + 8):
            word = word << 8 | (int(np.int64(data[place])) if place < len(data) else 0)
    return word >> 64 - _PIECE - (position & 7) & _PIECE_MASK


@inline
def _read_code(data: Array, position: int, order: int) -> tuple[int, int]:
    """A value and the position after it, which is beyond the data if the code is malformed."""
    end, piece = 8 * len(data), _peek(data, position)
    zeros = _PIECE - _digits(piece)
    if not piece:
        zeros += _PIECE - _digits(_peek(data, position + _PIECE))
    digits = zeros + order + 1
    if not 0 < digits <= _MAX_DIGITS or position + zeros + digits > end:
        return 0, end + 1
    if zeros + digits <= _PIECE:
        value = piece >> _PIECE - zeros - digits
    else:
        low = digits // 2
        value = _peek(data, position + zeros) >> _PIECE - (digits - low) << low
        value |= _peek(data, position + zeros + digits - low) >> _PIECE - low
    return value - (1 << order), position + zeros + digits


@inline
def _centre(values: Array, count: int) -> int:
    """The median of a few evenly spread values."""
    stride = (count + _CENTRE_SAMPLES - 1) // _CENTRE_SAMPLES
    half = (count - 1) // stride // 2
    for candidate in range(0, count, stride):
        below = not_above = 0
        for other in range(0, count, stride):
            below += values[other] < values[candidate]
            not_above += values[other] <= values[candidate]
        if below <= half < not_above:
            break
    return int(values[candidate])


@inline
def _best_order(lengths: Array) -> int:
    """The order with the shortest codes, given how many values have each number of digits."""
    longest = len(lengths) - 1
    while not lengths[longest]:
        longest -= 1
    best, least = 0, np.inf
    for order in range(longest + 1):
        bits = 0.0
        for digits in range(longest + 1):
            excess = digits - order
            # Adding 2**order carries into another digit for one value in 2**(excess - 1).
            extra = 2 * (excess - 1) + 4 / (1 << excess) if excess > 0 else 0.0
            bits += lengths[digits] * (order + 1 + extra)
        if bits < least:
            best, least = order, bits
    return best


@inline
def _write_line(data: Array, position: int, values: Array, count: int, lengths: Array) -> int:
    centre = _centre(values, count)
    position = _write_code(data, position, _zigzag(centre), 0)
    if count == 1:
        return position
    for digits in range(len(lengths)):
        lengths[digits] = 0
    for index in range(count):
        values[index] = _zigzag(values[index] - centre)
        lengths[_digits(values[index])] += 1
    order = -1 if lengths[0] == count else _best_order(lengths)
    position = _write_code(data, position, order + 1, 0)
    for index in range(count if order >= 0 else 0):
        position = _write_code(data, position, values[index], order)
    return position


@kernel
def _write_tables(shapes: Array, numbers: Array, lengths: Array, data: Array) -> int:
    """`numbers` holds each table's depths, if any, and lines, and is used up. Counts the bits."""
    position = start = 0
    for table in range(len(shapes)):
        lines, columns, has_depths = shapes[table, 0], shapes[table, 1], shapes[table, 2]
        for line in range(lines):
            values, count = numbers[start + (has_depths + line) * columns :], 0
            for column in range(columns):
                values[count] = values[column]
                count += not has_depths or numbers[start + column] > line
            if not count:
                break
            position = _write_line(data, position, values, count, lengths)
        start += (has_depths + lines) * columns
    return position


@brief_kernel
def _all_within(values: Array, low: int, high: int) -> bool:
    within = True
    for value in values:
        within &= low <= value <= high
    return within


@brief_kernel
def _read_centre(data: Array, position: int) -> tuple[int, int]:
    code, position = _read_code(data, position, 0)
    return _unzigzag(code), position


@brief_kernel
def _read_table(
    data: Array, position: int, values: Array, depths: Array, low: int, high: int
) -> int:
    """Returns the position after the table, or one beyond the data if anything is wrong."""
    for line in range(len(values)):
        count = 0
        for depth in depths:
            count += depth > line
        if not count:
            break
        centre, position = _read_centre(data, position)
        spread = 0
        if count > 1:
            spread, position = _read_code(data, position, 0)
        for column in range(len(depths)):
            if depths[column] > line:
                code = 0
                if spread:
                    code, position = _read_code(data, position, spread - 1)
                values[line, column] = value = centre + _unzigzag(code)
                if not low <= value <= high:
                    return 8 * len(data) + 1
    return position
