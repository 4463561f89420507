"""Tables of side information, against the reader that was written from the format's page."""

import numpy as np
import pytest

from support.reference import Tables
from todpack.codec import FormatError
from todpack.codec._model.golomb import TableReader, TableWriter, ValueRange

ANY = ValueRange.around_zero("value", 2**55)


def written(lines):
    tables = TableWriter()
    for line in lines:
        tables.table(line)
    return b"".join(tables.parts())


def test_codes_of_every_length_come_back_at_every_bit_position():
    rng = np.random.default_rng(0)
    # One outlier beside small values has the longest code, and all large values the highest order.
    lines = [
        np.append(rng.integers(-usual, usual + 1, rng.integers(9)), sign * (2**digits - 1))
        for digits in range(56)
        for usual in (0, 1, 2**digits // 2)
        for sign in (1, -1)
    ]
    data = written(lines)
    ours, page = TableReader(data), Tables(data)
    for line in lines:
        assert ours.line(np.ones(len(line)), ANY).tolist() == page.line(len(line)) == line.tolist()
    ours.finish()


def test_a_code_that_is_cut_short_or_endless_is_damage():
    data = written([np.array([0, 0, 2**55 - 1])])
    for broken in (*(data[:size] for size in range(len(data))), bytes(40), bytes(8) + b"\xff" * 40):
        with pytest.raises(FormatError, match="impossible value"):
            TableReader(broken).line(np.ones(3), ANY)
