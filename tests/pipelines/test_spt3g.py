"""spt3g's own pipeline, from raw counts to a map, on an original file and on its restored copy."""

import shutil
import sys
from importlib.machinery import PathFinder

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from support.files import restored
from support.g3 import core, frame_of, span, timestreams, write
from support.walk_through import follow

if "so3g" in sys.modules or not PathFinder.find_spec("spt3g"):
    pytest.skip("needs spt3g without so3g: make test", allow_module_level=True)

# dfmux brings its own HDF5 and netCDF, which crash those that other tests load after it.
import hdf5plugin  # noqa: F401
import netCDF4  # noqa: F401
from spt3g import calibration, dfmux, maps

ARCMIN, BOTH = core.G3Units.arcmin, ("--signal", "RawTimestreams_I,RawTimestreams_Q")
NAMES, SCANS, SAMPLES, WHITE = [f"w1.{index}" for index in range(12)], 16, 2000, 50
OFFSETS = np.linspace(-2, 2, len(NAMES)) * ARCMIN


def instrument():
    """The wiring, the focal plane, and the readout's housekeeping."""
    wiring, focal_plane = dfmux.DfMuxWiringMap(), calibration.BolometerPropertiesMap()
    module = dfmux.HkModuleInfo()
    module.carrier_gain = module.nuller_gain = 15
    for index, name in enumerate(NAMES):
        wire, bolometer = dfmux.DfMuxChannelMapping(), calibration.BolometerProperties()
        wire.board_serial, wire.module, wire.channel = 21, 0, index
        bolometer.x_offset, bolometer.y_offset = OFFSETS[index], 0
        channel = dfmux.HkChannelInfo()
        channel.carrier_amplitude, channel.dan_streaming_enable = 0.01 + index / 5000, True
        channel.carrier_frequency = (2 + index / 10) * core.G3Units.MHz
        wiring[name], focal_plane[name], module.channels[index + 1] = wire, bolometer, channel
    mezzanine, board = dfmux.HkMezzanineInfo(), dfmux.HkBoardInfo()
    mezzanine.modules[1] = module
    board.mezz[1] = mezzanine
    housekeeping = dfmux.DfMuxHousekeepingMap()
    housekeeping[21] = board
    return wiring, focal_plane, housekeeping


def observe(path):
    """A raster over a bright source."""
    rng, (wiring, focal_plane, housekeeping) = np.random.default_rng(0), instrument()
    readout = {"ReadoutSystem": "ICE", "DfMuxTransferFunction": "spt3g_filtering_2017_full"}
    frames = [
        frame_of("Observation", SourceName="RCW38"),
        frame_of("Wiring", WiringMap=wiring, **readout),
        frame_of("Calibration", BolometerProperties=focal_plane),
    ]
    for scan, declination in enumerate((np.arange(SCANS) - SCANS / 2 + 0.5) * ARCMIN):
        sweep = np.linspace(-8, 8, SAMPLES) * ARCMIN * (-1) ** scan
        pointing = core.G3TimestreamQuat(
            [maps.get_origin_rotator(float(angle), float(declination)) for angle in sweep]
        )
        pointing.start, pointing.stop = span(scan * SAMPLES, SAMPLES)
        source = 400 * np.exp(
            -((np.hypot(sweep + OFFSETS[:, None], declination) / ARCMIN) ** 2) / 8
        )
        frame = frame_of(OnlineRaDecRotation=pointing, DfMuxHousekeeping=housekeeping)
        for key, sky in (("RawTimestreams_I", source), ("RawTimestreams_Q", 0)):
            # Counts as doubles: spt3g cannot convert the units of an integer timestream.
            counts = np.rint(rng.normal(sky, WHITE, source.shape))
            frame[key] = timestreams(NAMES, counts, scan * SAMPLES, flac=5)
        frames.append(frame)
    return write(path, frames)


def mapped(path):
    """The map in watts, and its weights."""
    pipe, made = core.G3Pipeline(), []
    pipe.Add(core.G3Reader, filename=str(path))
    pipe.Add(dfmux.ConvertTimestreamUnits, Input="RawTimestreams_I", Output="Watts")
    stub = maps.FlatSkyMap(16, 16, ARCMIN, proj=maps.MapProjection.ProjCAR)
    pipe.Add(
        maps.MapBinner,
        map_id="RCW38",
        stub_map=stub,
        pointing="OnlineRaDecRotation",
        timestreams="Watts",
    )
    pipe.Add(lambda frame: made.append(frame) if frame.type == core.G3FrameType.Map else None)
    pipe.Run()
    weights = np.array(made[0]["Wunpol"].TT)
    return np.array(made[0]["T"]) / weights, weights


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return observe(tmp_path_factory.mktemp("spt3g") / "rcw38.g3")


def test_a_lossless_file_makes_the_same_map(original):
    assert_array_equal(mapped(restored(original, *BOTH, "--lossless")), mapped(original))


def test_a_lossy_file_makes_a_map_with_the_promised_noise(original):
    back = restored(original, *BOTH, "--max-noise", "1%")
    (before, weights), (after, same) = mapped(original), mapped(back)
    assert_array_equal(same, weights)
    # The first and last rows miss the source, and so show the noise of one sample.
    white = np.std((before * np.sqrt(weights))[[0, 1, -2, -1]])
    assert np.abs(before).max() > 5 * white
    added = np.hypot(1, np.std((after - before) * np.sqrt(weights)) / white) - 1
    assert 0.005 < added < 0.015
    assert back.stat().st_size == pytest.approx(original.stat().st_size, rel=0.02)


def test_the_walk_through(original, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(original, "obs.g3")
    [frame] = follow("Getting the original file back", "spt3g")["frames"]
    assert_array_equal(frame["Wunpol"].TT, mapped(original)[1])
