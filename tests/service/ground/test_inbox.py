"""When the ground takes a dropped file."""

import numpy as np

from support.daemons import counts
from support.pipeline import Pole, client_of
from todpack.codec._container.records import split
from todpack.service._ground.inbox import Inbox


def test_an_empty_marker_does_not_vouch_for_a_file_that_is_still_arriving(tmp_path):
    pole = Pole(tmp_path / "spool", segment_size=1 << 20).drain(client_of(counts(3, 64), 16)).pack()
    pole.pickup(tmp_path / "drop").export(flush=True)
    [path] = (tmp_path / "drop").glob("*.tpk")
    content, inbox = path.read_bytes(), Inbox(path.parent, ".sem")
    path.with_suffix(".sem").write_bytes(b"")
    for size in np.cumsum([0, *map(len, split(content))]):
        path.write_bytes(content[:size])
        assert inbox.ready() == [path] * int(size == len(content))
