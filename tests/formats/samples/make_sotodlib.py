"""Writes two AxisManagers and sotodlib.npz, their content. Run it where sotodlib is installed."""

from pathlib import Path

import astropy.units as u
import numpy as np
import so3g
from sotodlib import core

HERE = Path(__file__).parent
NAMES = ["w1_b", "w1_a", "w1_c", "w2_b", "w2_a"]
SAMPLES, RATE = 200, 200.0

rng = np.random.default_rng(3)
signal = rng.normal(2, 0.01, (len(NAMES), SAMPLES)).astype(np.float32)
times, az = 1.7e9 + np.arange(SAMPLES) / RATE, np.linspace(0, 1, SAMPLES)
counter, turning = np.arange(SAMPLES, dtype=np.int32), np.arange(SAMPLES) % 70 < 9

dets, samps = core.LabelAxis("dets", NAMES), core.OffsetAxis("samps", SAMPLES)
manager = core.AxisManager(
    dets, samps, core.LabelAxis("bias_lines", ["b0", "b1", "b2", "b3", "b4"])
)
manager.wrap("signal", signal, [(0, "dets"), (1, "samps")])
manager.wrap("biases", np.ones_like(signal), [(0, "bias_lines"), (1, "samps")])
manager.wrap("timestamps", times, [(0, "samps")])
manager.wrap("ramp", counter, [(0, "samps")])
manager.wrap("height", 100 * az * u.m, [(0, "samps")])
manager.wrap("boresight", core.AxisManager(samps).wrap("az", az, [(0, "samps")]))
manager.wrap("obs_id", "obs_1")
flags = core.FlagManager(dets, samps)
flags.wrap("turning", so3g.RangesInt32.from_mask(turning), [(0, "samps")])
flags.wrap("glitches", so3g.proj.RangesMatrix.from_mask(signal > 2.02), [(0, "dets"), (1, "samps")])
manager.wrap("flags", flags)

packed = {"signal": {"type": "flacarray", "args": {"quanta": 1e-5}}, "ramp": {"type": "flacarray"}}
for name, encodings in {"sotodlib.h5": None, "sotodlib_flac.h5": packed}.items():
    (HERE / name).unlink(missing_ok=True)
    manager.save(str(HERE / name), encodings=encodings)
np.savez_compressed(
    HERE / "sotodlib.npz", data=signal, names=NAMES, times=times, az=az, turning=turning
)
