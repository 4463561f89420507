"""Writes partial.zip. Run it in this folder with release 1.0 as `todpack`.

Each case is a stream of two spans. sound/CASE.tpk has both as they were encoded. archive/ has what
1.0's ground stored when one frame of the first span was damaged on the way.
"""

import shutil
import tempfile
from pathlib import Path

import numpy as np

from todpack import codec
from todpack.codec._records import split
from todpack.service._archive import Archive
from todpack.service._unpacker import Unpacker

NAMED = [f"d{row}" for row in range(40)]
# Names or their number, the frame that is lost, and the codec.
CASES = {
    "default": (NAMED, 0, {}),
    "plain": (NAMED, 0, {"bits": 3, "plain": True}),
    "budget": (NAMED, 0, {"max_noise": 0.01}),
    "lossless": (NAMED, 0, {"lossless": True}),
    "middle": (NAMED, 1, {}),
    "unnamed": (40, 0, {}),
    "unnamed-middle": (40, 1, {"max_noise": 0.01}),
    "from-1": ([str(row + 1) for row in range(40)], 0, {}),
    "from-16": ([str(row + 16) for row in range(32)], 1, {}),
    "repeated": (NAMED[:16] * 2, 0, {}),
}

with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    (folder / "sound").mkdir()
    archive = Archive(folder / "archive")
    for case, (names, lost, settings) in CASES.items():
        detectors, names = (names, None) if isinstance(names, int) else (len(names), names)
        run = "20260621T120000.000000Z-0123abcd"
        stream = codec.Stream(detectors, "int32", case, names, rate=100, start=1.78e9, run=run)
        data = np.rint(4 * np.random.default_rng(0).normal(size=(detectors, 512))).astype("int32")
        # Spans this long get frames of 16 rows. The gap ends the first span early.
        encoder = codec.Encoder(stream, frame_samples=1 << 17, **settings)
        content = encoder.encode(data[:, :256]) + encoder.encode(data[:, 256:], position=300)
        content += encoder.finish()
        (folder / "sound" / f"{case}.tpk").write_bytes(content)
        records = list(map(bytearray, split(content)))
        records[1 + lost][-9] ^= 1
        unpacker = Unpacker()
        for item in unpacker.feed(b"".join(records)) + unpacker.finish():
            archive.store(item)
    archive.close()
    shutil.rmtree(folder / "archive" / ".damaged")
    shutil.make_archive("partial", "zip", folder)
