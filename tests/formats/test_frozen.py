"""What an earlier release stored must open in every later one."""

from pathlib import Path

import numpy as np
import pytest
import zarr

from support.frozen_files import restore
from todpack.codec import FormatError
from todpack.formats._zarr.chunk import Chunk, _checksum, _split

FROZEN = Path(__file__).parent / "frozen" / "2"


@pytest.mark.parametrize("packed", sorted(FROZEN.glob("*.tpk")), ids=lambda path: path.stem)
def test_each_format_is_restored_as_it_was(packed, tmp_path):
    expected = np.load(FROZEN / "expected.npz")[packed.stem]
    np.testing.assert_array_equal(restore(packed, tmp_path), expected, strict=True)


def test_a_chunk_that_was_written_in_parts():
    assert (FROZEN / "array.zarr/c/0/0").read_bytes().startswith(b"TPZ")
    array = zarr.open_array(FROZEN / "array.zarr", mode="r")
    np.testing.assert_array_equal(array[:], np.load(FROZEN / "expected.npz")["array"], strict=True)


@pytest.mark.parametrize("order", [(0, 3, 2, 3, 4, 5), (0, 1, 2, 3), (3, 1, 2, 3, 4, 5)])
def test_a_chunk_with_a_sound_checksum_and_the_wrong_parts_is_refused(order):
    stored = (FROZEN / "array.zarr/c/0/0").read_bytes()
    parts = _split(stored[8:])
    body = b"".join(len(parts[at]).to_bytes(8, "little") + parts[at] for at in order)
    with pytest.raises(FormatError, match="does not fit"):
        Chunk.read(stored[:4] + _checksum(body) + body, np.zeros((12, 1100), "f4"))
