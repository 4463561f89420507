"""Writes two TOAST 3 observations and toast.npz, their content. Run it where toast is installed."""

import tempfile
from pathlib import Path

import astropy.units as u
import numpy as np
import toast
from astropy.table import QTable

HERE = Path(__file__).parent
NAMES = ["D1B", "D0A", "D2A"]
SAMPLES, RATE = 600, 37.5

table = QTable({"name": NAMES, "quat": np.tile([0.0, 0.0, 0.0, 1.0], (len(NAMES), 1))})
focalplane = toast.Focalplane(table, sample_rate=RATE * u.Hz, field_of_view=1 * u.degree)
site = toast.GroundSite("pole", -89.99 * u.degree, 0 * u.degree, 2835 * u.meter)
telescope = toast.Telescope("small", focalplane=focalplane, site=site)
observation = toast.Observation(toast.Comm(), telescope, n_samples=SAMPLES, name="noise")

shared = {"times": 1.7e9 + np.arange(SAMPLES) / RATE, "azimuth": np.linspace(0, 1, SAMPLES)}
for name, values in shared.items():
    observation.shared.create_column(name, values.shape, dtype=values.dtype)
    observation.shared[name].set(values, offset=(0,), fromrank=0)
observation.detdata.create("signal", dtype=np.float32, units=u.K)
observation.detdata.create("flags", dtype=np.uint8)
signal = np.random.default_rng(2).normal(20, 0.01, (len(NAMES), SAMPLES)).astype(np.float32)
for name, row in zip(NAMES, signal, strict=True):
    observation.detdata["signal"][name] = row

packed = [("signal", {"quanta": 1e-5}), ("flags", {"level": 5})]
for name, detdata in {"toast.h5": None, "toast_flac.h5": packed}.items():
    with tempfile.TemporaryDirectory() as folder:
        written = toast.io.save_hdf5(observation, folder, detdata=detdata)
        (HERE / name).write_bytes(Path(written).read_bytes())
np.savez_compressed(HERE / "toast.npz", data=signal, names=NAMES, rate=RATE, **shared)
