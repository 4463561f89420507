import io
import os

import numpy as np
import pytest

from todpack.formats._original import skeleton
from todpack.formats._original.skeleton import Bones, Extent, Filling, bones, lay_out, merged


@pytest.mark.parametrize("seed", range(40))
def test_holes_are_cut_and_filled_across_any_window(tmp_path, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(skeleton, "_WINDOW", int(rng.integers(1, 90)))
    content = rng.integers(1, 256, 700, np.uint8)
    start, size, gap, count = (int(rng.integers(1, most)) for most in (50, 30, 9, 9))
    column = Extent(start, size, count, size + gap)
    extents = [
        Extent(500, 100),
        column,
        column._replace(offset=start + size, size=1),
        Extent(600, 7),
    ]
    places = [
        (one.offset + np.add.outer(one.stride * np.arange(one.count), np.arange(one.size))).ravel()
        for one in extents
    ]
    holes = merged(extents)
    assert len(holes) == 2
    kept = b"".join(bones(io.BytesIO(content), len(content), holes))
    assert kept == np.delete(content, np.concatenate(places)).tobytes()

    new = rng.integers(1, 256, 700, np.uint8)
    (tmp_path / "new").write_bytes(new)
    descriptor = os.open(tmp_path / "new", os.O_RDONLY)
    fillings = [Filling(extents[0], descriptor, 3), Filling(column, descriptor, 200)]
    pieces = Bones(iter([kept[:99], kept[99:]]))
    lay_out(tmp_path / "back", len(content), holes, pieces, fillings)
    os.close(descriptor)
    content[np.concatenate(places)] = 0
    content[places[0]], content[places[1]] = new[3:103], new[200:][: size * count]
    assert (tmp_path / "back").read_bytes() == content.tobytes()
