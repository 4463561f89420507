"""Writes an observation and litebird.npz, its content. Run it where litebird_sim is installed."""

import tempfile
from pathlib import Path

import litebird_sim as lbs
import numpy as np
from astropy.time import Time

HERE = Path(__file__).parent
NAMES = ["000_B", "000_T", "001_B"]
RATE, START = 19.0, Time("2030-03-01T06:30:15.25")

with tempfile.TemporaryDirectory() as folder:
    simulation = lbs.Simulation(
        base_path=folder,
        start_time=START,
        duration_s=10,
        random_seed=1,
        imo=lbs.Imo(flatfile_location=lbs.PTEP_IMO_LOCATION),
    )
    simulation.set_scanning_strategy(lbs.SpinningScanningStrategy(0.8, 1e-4, 1e-3, START))
    simulation.set_instrument(lbs.InstrumentInfo(name="LFT", spin_boresight_angle_rad=0.9))
    simulation.set_hwp(lbs.IdealHWP(4.8))
    detectors = [lbs.DetectorInfo(name=name, sampling_rate_hz=RATE) for name in NAMES]
    (observation,) = simulation.create_observations(detectors=detectors)
    simulation.prepare_pointings()
    observation.tod[:] = np.random.default_rng(4).normal(0, 1e-4, observation.tod.shape)
    observation.global_flags = (np.arange(observation.n_samples) % 50 < 4).astype(np.uint16)
    observation.local_flags = (observation.tod > 1e-4).astype(np.uint16)
    (written,) = simulation.write_observations(write_full_pointings=True)
    (HERE / "litebird.h5").write_bytes(Path(written).read_bytes())
np.savez_compressed(
    HERE / "litebird.npz",
    data=observation.tod,
    names=NAMES,
    rate=RATE,
    start=START.unix,
    flags=observation.global_flags,
)
