"""Side information: tables of integers in exponential-Golomb codes.

A table has a column for each track or event, and `depths` says how many lines each column has.
Each line is coded as differences from a centre, with a parameter that suits its spread.
"""

import numpy as np
from numpy.typing import ArrayLike

from ._jit import inline, kernel
from ._memory import workspace
from ._records import Bytes, damaged
from ._samples import Array

# Values lie within ±2**55, so no code has more than this many digits.
_MAX_DIGITS = 58
_MAX_CODE_BYTES = 2 * _MAX_DIGITS // 8 + 1
_CENTRE_SAMPLES = 15


class TableWriter:
    def __init__(self) -> None:
        self._tables: list[tuple[Array, Array]] = []
        self._sections: list[Bytes] = []

    def table(self, lines: ArrayLike, depths: ArrayLike | None = None) -> None:
        values = np.array(lines, np.int64, ndmin=2, order="C")
        depths = np.full(values.shape[1], len(values)) if depths is None else depths
        self._tables.append((values, np.array(depths, np.int64)))

    def number(self, value: int) -> None:
        self.table([value])

    def events(self, events: Array) -> None:
        """Write columns whose first line is a rising place."""
        self.number(events.shape[1])
        if events.size:
            self.table([np.diff(events[0], prepend=-1) - 1, *events[1:]])

    def section(self, data: Bytes) -> None:
        """Bytes that follow the tables, the last section first. Only their number goes here."""
        self.number(len(data))
        self._sections.insert(0, data)

    def parts(self) -> list[Bytes]:
        codes = sum(values.size + 2 * len(values) for values, _ in self._tables)
        data = workspace("tables", (codes * _MAX_CODE_BYTES + 1,), np.uint8)
        position, lengths = 0, np.empty(_MAX_DIGITS, np.int64)
        for values, depths in self._tables:
            position = _write_table(data, position, values, depths, lengths)
        return [data[: -(-position // 8)].tobytes(), *self._sections]


class TableReader:
    def __init__(self, data: Bytes) -> None:
        self._view = memoryview(data).toreadonly()
        self._data = np.frombuffer(self._view, np.uint8)
        self._position = 0
        self._end = len(self._data)

    def table(self, lines: int, depths: Array) -> Array:
        """The next table. Places below a column's depth are 0."""
        values = np.zeros((lines, len(depths)), np.int64)
        self._position = _read_table(self._data, self._position, values, depths.astype(np.int64))
        if self._position > 8 * len(self._data):
            raise damaged("a frame's tables are malformed")
        return values

    def line(self, present: Array) -> Array:
        """A table of one line, with a value wherever `present` is true."""
        return self.table(1, present).ravel()

    def number(self, what: str, most: int) -> int:
        value = int(self.line(np.ones(1))[0])
        if not 0 <= value <= most:
            raise damaged(f"a frame has an impossible {what}")
        return value

    def events(self, what: str, lines: int, places: int) -> Array:
        """A count, then a column for each event: its place, and `lines - 1` values."""
        events = self.table(lines, np.full(self.number(f"number of {what}", places), lines))
        events[0] = np.cumsum(within(f"gap between {what}", events[0], 0, places) + 1) - 1
        within(f"place for {what}", events[0], 0, places - 1)
        return events

    def section(self) -> memoryview:
        size = self.number("length", self._end)
        self._end -= size
        return self._view[self._end :][:size]

    def finish(self) -> None:
        if -(-self._position // 8) != self._end:
            raise damaged("a frame's tables and sections do not add up to its length")


def within(what: str, values: Array, low: int, high: int) -> Array:
    if values.size and not low <= values.min() <= values.max() <= high:
        raise damaged(f"a frame has an impossible {what}")
    return values


@inline
def _digits(value: int) -> int:
    count = 0
    for width in (32, 16, 8, 4, 2, 1):
        if value >> width:
            value >>= width
            count += width
    return count + value


@inline
def _zigzag(value: int) -> int:
    return (value << 1) ^ (value >> 63)


@inline
def _write_bits(data: Array, position: int, value: int, count: int) -> int:
    while count:
        used = position & 7
        taken = min(count, 8 - used)
        count -= taken
        piece = ((value >> count) & ((1 << taken) - 1)) << (8 - used - taken)
        data[position >> 3] = piece | (data[position >> 3] if used else 0)
        position += taken
    return position


@inline
def _write_code(data: Array, position: int, value: int, order: int) -> int:
    shifted = value + (1 << order)
    digits = _digits(shifted)
    return _write_bits(data, _write_bits(data, position, 0, digits - 1 - order), shifted, digits)


@inline
def _read_code(data: Array, position: int, order: int) -> tuple[int, int]:
    """A value and the position after it, which is beyond the data if the code is malformed."""
    end = 8 * len(data)
    digits = order
    while position < end and not data[position >> 3] & (128 >> (position & 7)):
        position += 1
        digits += 1
    if digits >= _MAX_DIGITS or position + digits >= end:
        return 0, end + 1
    value = 0
    for bit in range(position, position + digits + 1):
        value = 2 * value + ((data[bit >> 3] >> (7 - (bit & 7))) & 1)
    return value - (1 << order), position + digits + 1


@inline
def _centre(values: Array, count: int) -> int:
    """The median of a few evenly spread values."""
    stride = (count + _CENTRE_SAMPLES - 1) // _CENTRE_SAMPLES
    half = (count - 1) // stride // 2
    best = values[0]
    for candidate in range(0, count, stride):
        below = not_above = 0
        for other in range(0, count, stride):
            below += values[other] < values[candidate]
            not_above += values[other] <= values[candidate]
        if below <= half < not_above:
            best = values[candidate]
    return int(best)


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


@kernel
def _write_table(data: Array, position: int, values: Array, depths: Array, lengths: Array) -> int:
    """`values` is used up."""
    for line in range(len(values)):
        present, count = values[line], 0
        for column in range(len(depths)):
            present[count] = present[column]
            count += depths[column] > line
        if not count:
            break
        centre = _centre(present, count)
        position = _write_code(data, position, _zigzag(centre), 0)
        if count == 1:
            continue
        for digits in range(len(lengths)):
            lengths[digits] = 0
        for index in range(count):
            present[index] = _zigzag(present[index] - centre)
            lengths[_digits(present[index])] += 1
        order = -1 if lengths[0] == count else _best_order(lengths)
        position = _write_code(data, position, order + 1, 0)
        for index in range(count if order >= 0 else 0):
            position = _write_code(data, position, present[index], order)
    return position


@kernel
def _read_table(data: Array, position: int, values: Array, depths: Array) -> int:
    for line in range(len(values)):
        count = 0
        for depth in depths:
            count += depth > line
        if not count:
            break
        centre, position = _read_code(data, position, 0)
        spread = 0
        if count > 1:
            spread, position = _read_code(data, position, 0)
        for column in range(len(depths)):
            if depths[column] > line:
                code = 0
                if spread:
                    code, position = _read_code(data, position, spread - 1)
                values[line, column] = ((centre >> 1) ^ -(centre & 1)) + ((code >> 1) ^ -(code & 1))
    return position
