"""Writes so3g.g3 and so3g.npz, its expected content. Run it where so3g is installed."""

from pathlib import Path

import numpy as np
import so3g
from spt3g import core

HERE = Path(__file__).parent
NAMES = [f"r{index:04}" for index in range(5)]
# Ten samples are dropped inside the second frame, and a gap comes before the third.
TICKS = 170_000_000_000_000_000 + 500_000 * np.r_[0:300, 310:510, 900:1200]


def timestream(names, ticks, data):
    packed = so3g.G3SuperTimestream()
    packed.names = names
    packed.times = core.G3VectorTime(ticks)
    packed.data = np.ascontiguousarray(data)
    return packed


counts = np.random.default_rng(1).normal(9000, 40, (len(NAMES), len(TICKS))).astype(np.int32)
counter = np.arange(len(TICKS), dtype=np.int64)
writer = core.G3Writer(str(HERE / "so3g.g3"))
writer(core.G3Frame(core.G3FrameType.Observation))
for scan in (slice(0, 200), slice(200, 500), slice(500, 800)):
    frame = core.G3Frame(core.G3FrameType.Scan)
    frame["data"] = timestream(NAMES, TICKS[scan], counts[:, scan])
    frame["primary"] = timestream(["FrameCounter"], TICKS[scan], counter[None, scan])
    frame["tes_biases"] = timestream(["bias00"], TICKS[scan], np.full_like(counts[:1, scan], 7))
    writer(frame)
writer(core.G3Frame(core.G3FrameType.EndProcessing))
np.savez_compressed(HERE / "so3g.npz", data=counts, names=NAMES, ticks=TICKS)
