"""TOAST's loader and map-maker, on original and restored observations.

With TOAST_REALISATIONS=8 and `pytest -s`, larger observations measure the added map noise.
"""

import os
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from support.files import restored
from support.walk_through import follow

toast = pytest.importorskip("toast", reason="TOAST is not installed: make pipelines")
u = pytest.importorskip("astropy.units")

REALISATIONS = int(os.environ.get("TOAST_REALISATIONS", "1"))
PIXELS, MINUTES, NSIDE = (7, 8, 256) if REALISATIONS == 1 else (19, 30, 1024)
STORAGES = {"plain": None, "FLAC": [("signal", {"quanta": 1e-7}), ("flags", {"level": 5})]}
# Each one's options, and the noise that it should add.
CODECS = {"default": ((), 0.018), "1%": (("--max-noise", "1%"), 0.01)}


@pytest.fixture(scope="module")
def scan():
    """A constant-elevation scan from Chile, with a half-wave plate."""
    focalplane = toast.instrument_sim.fake_hexagon_focalplane(
        n_pix=PIXELS,
        width=2 * u.degree,
        sample_rate=40 * u.Hz,
        psd_net=300e-6 * u.K * u.s**0.5,
        psd_fmin=1e-5 * u.Hz,
        psd_fknee=0.05 * u.Hz,
    )
    place = {"site_lat": -22.96 * u.degree, "site_lon": -67.79 * u.degree, "site_alt": 5200 * u.m}
    site = toast.GroundSite("atacama", *place.values())
    start = datetime(2026, 1, 1, tzinfo=UTC)
    sweep = toast.schedule.GroundScan(
        name="field",
        start=start,
        stop=start + timedelta(minutes=MINUTES),
        az_min=100 * u.degree,
        az_max=115 * u.degree,
        el=50 * u.degree,
    )
    data = toast.Data(toast.Comm())
    toast.ops.SimGround(
        telescope=toast.Telescope("small", focalplane=focalplane, site=site),
        schedule=toast.schedule.GroundSchedule([sweep], "atacama", "small", **place),
        hwp_angle="hwp_angle",
        hwp_rpm=59,
        weather="atacama",
        median_weather=True,
    ).apply(data)
    toast.ops.DefaultNoiseModel().apply(data)
    return data


def saved(scan, folder, storage, realisation=0):
    [observation] = scan.obs
    observation.detdata["signal"].data[:] = 0
    toast.ops.SimNoise(realization=realisation).apply(scan)
    folder.mkdir()
    toast.io.save_hdf5(observation, str(folder), detdata=STORAGES[storage])
    return next(folder.iterdir())


def load(path):
    return toast.io.load_hdf5(str(path), toast.Comm())


def destriped(path):
    """Each well-observed pixel's I, Q and U, in units of its white noise."""
    data = toast.Data(toast.Comm())
    data.obs.append(load(path))
    pointing = toast.ops.PointingDetectorSimple()
    binning = toast.ops.BinMap(
        pixel_pointing=toast.ops.PixelsHealpix(nside=NSIDE, detector_pointing=pointing),
        stokes_weights=toast.ops.StokesWeights(
            mode="IQU", hwp_angle="hwp_angle", detector_pointing=pointing
        ),
        full_pointing=True,
    )
    offsets = toast.templates.Offset(step_time=10 * u.s, noise_model="noise_model")
    toast.ops.MapMaker(
        name="maker",
        binning=binning,
        template_matrix=toast.ops.TemplateMatrix(templates=[offsets]),
        solve_rcond_threshold=0.05,
        map_rcond_threshold=0.05,
        keep_final_products=True,
        output_dir=str(path.parent),
        **{f"write_{name}": False for name in ("map", "binmap", "hits", "cov", "rcond")},
    ).apply(data)
    variances = data["maker_cov"].data.reshape(-1, 6)[:, [0, 3, 5]]
    is_seen = variances[:, 0] > 0
    return data["maker_map"].data.reshape(-1, 3)[is_seen] / np.sqrt(variances[is_seen])


@pytest.mark.parametrize("storage", STORAGES)
def test_toast_loads_the_same_observation(scan, tmp_path, storage):
    path = saved(scan, tmp_path / "saved", storage)
    before, exact = load(path), load(restored(path, "--lossless"))
    assert exact == before
    assert_array_equal(exact.detdata["signal"].data, before.detdata["signal"].data)
    lossy = load(restored(path))
    assert lossy != before
    lossy.detdata["signal"].data[:] = before.detdata["signal"].data
    assert lossy == before


def test_the_walk_through(scan, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    saved(scan, tmp_path / "saved", "FLAC").rename("obs.h5")
    data = follow("TOAST")["data"]  # It empties its list when it is freed.
    [observation] = data.obs
    assert observation.local_detectors == scan.obs[0].local_detectors


@pytest.mark.parametrize("storage", STORAGES)
def test_maps_gain_the_noise_of_the_budget(scan, tmp_path, storage):
    rises, errors = ({name: [] for name in CODECS} for _ in range(2))
    for realisation in range(REALISATIONS):
        path = saved(scan, tmp_path / str(realisation), storage, realisation)
        before = destriped(path)
        for name, (options, _) in CODECS.items():
            back = restored(path, *options)
            assert back.stat().st_size < 1.05 * path.stat().st_size
            after = destriped(back)
            rises[name].append(after.std() / before.std() - 1)
            errors[name].append((after - before).std() / before.std())
    for name, (_, expected) in CODECS.items():
        # The error's own share is far steadier than the rise, which holds their chance correlation.
        share = np.hypot(1, errors[name]) - 1
        print(
            f"\n{storage}, {name}: map noise {told(rises[name])}, by the error alone {told(share)}"
        )
        chance = np.mean(errors[name]) / np.sqrt(before.size * REALISATIONS)
        assert np.mean(share) == pytest.approx(expected, rel=0.2)
        assert np.mean(rises[name]) == pytest.approx(expected, abs=0.1 * expected + 4 * chance)


def told(rises):
    spread = f" ± {np.std(rises, ddof=1) / np.sqrt(len(rises)):.2%}" if len(rises) > 1 else ""
    return f"{np.mean(rises):+.2%}{spread}"
