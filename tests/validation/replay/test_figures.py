"""What replay reports, against the same things measured the plain way."""

from pathlib import Path

import numpy as np
import pytest

from support import recording
from support.replay import RATE, replay_json, rows, run, save
from support.scenes import SCENES
from todpack import codec
from todpack.validation import noise_floor, noise_increase, simulate
from todpack.validation._replay import contenders, round_trip
from todpack.validation._replay.detector_plots import DetectorPlot
from todpack.validation._replay.gain import GainProbe
from todpack.validation._replay.results import DetectorNoise

SETTINGS = ("--bits", 2, "--bits", 3, "--max-noise", "1%", "--lossless", "--no-peers")


@pytest.mark.parametrize("piece_values", [1, 1 << 22])
def test_figures_are_those_of_compress_and_decompress(tmp_path, monkeypatch, piece_values):
    monkeypatch.setattr(round_trip, "PIECE_VALUES", piece_values)
    tod = simulate(40, 13_000, glitches=True)
    tod[3], tod[4], tod[5, 700:720] = 1, np.nan, np.nan
    path = save(tmp_path / "a.npz", tod, time=1.7e9 + np.arange(13_000) / RATE)
    [file] = replay_json(path, *SETTINGS)["files"]
    assert (file["detectors"], file["live_detectors"], file["samples"]) == (40, 38, 13_000)
    assert 0 < file["side_channel_bytes"] < 8 * 13_000
    flags = {
        "default-2": ("--bits", 2),
        "budget-1%": ("--max-noise", "1%"),
        "lossless": ("--lossless",),
    }
    for label, flag in flags.items():
        row, packed, back = rows(file)[label], tmp_path / "a.tpk", tmp_path / "back.npz"
        assert run("compress", path, packed, "--force", *flag).code == 0
        assert run("decompress", packed, back, "--force").code == 0
        size, increases = packed.stat().st_size, noise_increase(tod, np.load(back)["data"])
        assert row["bytes"] == size
        assert row["bits_per_sample"] == pytest.approx(8 * size / (38 * 13_000))
        assert row["ratio_to_raw"] == pytest.approx(tod.nbytes / size)
        assert row["ratio_to_file"] == pytest.approx(path.stat().st_size / size)
        assert row["gb_per_day"] == pytest.approx(size / (13_000 / RATE) * 86_400 / 1e9)
        assert row["noise_increase_median"] == pytest.approx(np.nanmedian(increases))
        assert row["noise_increase_p95"] == pytest.approx(np.nanpercentile(increases, 95))
        assert row["gain"] == pytest.approx(1, abs=4 * row["gain_uncertainty"] + 0.002)
        if label != "lossless":
            assert row["worst_detectors"][0]["name"] == str(np.nanargmax(increases))


def test_detectors_are_followed_by_name_when_their_set_changes(tmp_path):
    tod = simulate(3, 9000, atmosphere=False) * np.float32([[1], [10], [100]])
    parts = []
    for index, (order, columns) in enumerate([([0, 1], slice(4000)), ([2, 1], slice(4000, None))]):
        names = tuple("abc"[row] for row in order)
        stream = codec.Stream(2, "f4", "w", names, rate=100, start=1e9 + 100 * index)
        encoder = codec.Encoder(stream, lossless=True)
        parts += [encoder.encode(tod[order, columns]), encoder.finish(last=bool(index))]
    (tmp_path / "a.tpk").write_bytes(b"".join(parts))
    [file] = replay_json(tmp_path / "a.tpk", "--bits", 3, "--no-peers")["files"]
    assert (file["detectors"], file["samples"], file["seconds"]) == (3, 9000, 90)
    row = rows(file)["default-3"]
    assert row["bits_per_sample"] == pytest.approx(8 * row["bytes"] / 18_000)
    levels = {detector["name"]: detector["white_level"] for detector in row["worst_detectors"]}
    assert levels == pytest.approx({"a": 1, "b": 10, "c": 100}, rel=0.05)


@pytest.mark.parametrize("piece_values", [1, 1 << 22])
def test_noise_is_over_the_floor_at_the_time_whatever_the_pieces(
    tmp_path, monkeypatch, piece_values
):
    monkeypatch.setattr(round_trip, "PIECE_VALUES", piece_values)
    tod = SCENES["noise_step"](4, 50_003).data + 3 * np.random.default_rng(1).normal(size=50_003)
    tod[0, :20_000] = 0
    path = save(tmp_path / "a.npz", tod)
    [file] = replay_json(path, "--plain", "--no-peers")["files"]
    increases = noise_increase(tod, codec.decompress(codec.compress(tod, plain=True)))
    worst = sorted(file["codecs"][0]["worst_detectors"], key=lambda detector: detector["name"])
    assert [detector["noise_increase"] for detector in worst] == pytest.approx(increases)
    assert [detector["floor"] for detector in worst] == pytest.approx(noise_floor(tod))
    ratio = np.median([detector["floor"] / detector["white_level"] for detector in worst])
    assert file["floor_over_white_median"] == pytest.approx(ratio)
    table = run("replay", path, "--plain", "--no-peers").out
    assert f"floor is {ratio:.2f} of the white level" in table


def test_short_scans_are_measured_together(tmp_path):
    tod = SCENES["common_noise"](8, 9000).data
    encoder = codec.Encoder(codec.Stream(8, "f8", rate=100), lossless=True)
    scans = [
        encoder.encode(tod[:, start : start + 300] + 7 * start, position=2 * start)
        for start in range(0, 9000, 300)
    ]
    (tmp_path / "a.tpk").write_bytes(b"".join([*scans, encoder.finish()]))
    [file] = replay_json(tmp_path / "a.tpk", "--bits", 3, "--no-peers")["files"]
    floors = [detector["floor"] for detector in file["codecs"][0]["worst_detectors"]]
    assert floors == pytest.approx(np.ones(8), rel=0.05)


def test_the_report_shows_where_in_frequency_the_error_lies():
    rng = np.random.default_rng(0)
    noise, error = rng.standard_normal((2, 1 << 16))
    original = noise + 3 * rng.standard_normal(1 << 16)
    plot = DetectorPlot(DetectorNoise("a", "a.npz", 10**0.5, 1.0, 0.01), None, 1 << 16)
    plot.add(original, original + 0.1 * (error + np.roll(error, 1)))
    frequency, over_own, over_floor = (part[20:-3] for part in plot.error_over_noise())
    expected = 0.04 * np.cos(np.pi * frequency) ** 2
    assert over_floor == pytest.approx(expected, rel=0.25)
    assert over_own == pytest.approx(expected / 10, rel=0.35)


def test_side_channels_can_be_left_out_and_do_not_scale_with_the_array(tmp_path):
    path = save(tmp_path / "a.npz", az=np.random.default_rng(0).random(6000))
    arguments = (path, "--bits", 3, "--no-peers", "--detectors", 2000)
    whole, bare = (replay_json(*arguments, *more)["total"] for more in ((), ["--no-side-channels"]))
    assert bare["side_channel_bytes"] == 0 < whole["side_channel_bytes"]
    added = whole["codecs"][0]["gb_per_day"] - bare["codecs"][0]["gb_per_day"]
    daily = whole["side_channel_bytes"] / whole["seconds"] * 86_400 / 1e9
    assert added == pytest.approx(daily, abs=0.01)


def test_the_total_pools_detectors_and_bytes(tmp_path):
    tods = [simulate(4, 3000), simulate(9, 2000, atmosphere=False)]
    paths = [save(tmp_path / f"{index}.npz", tod) for index, tod in enumerate(tods)]
    result = replay_json(
        *paths, "--plain", "--no-peers", "--no-side-channels", "--detectors", 14_000
    )
    [total] = result["total"]["codecs"]
    increases = [noise_increase(t, codec.decompress(codec.compress(t, plain=True))) for t in tods]
    assert total["noise_increase_median"] == pytest.approx(np.median(np.concatenate(increases)))
    assert total["bytes"] == sum(file["codecs"][0]["bytes"] for file in result["files"])
    daily = total["bits_per_sample"] / 8 * 14_000 * RATE * 86_400 / 1e9
    assert total["gb_per_day"] == pytest.approx(daily)
    assert total["worst_detectors"][0]["file"] == str(paths[0])


def test_peers_stand_at_the_same_noise(tmp_path):
    for module in ("flacarray", "pcodec", "pysz", "zfpy"):
        pytest.importorskip(module)
    tod = simulate(16, 6000)
    tod[0], tod[1, 50:60] = np.nan, np.inf
    found = rows(replay_json(save(tmp_path / "a.npz", tod), "--max-noise", "1%")["total"])
    noise = found["budget-1%"]["noise_increase_median"]
    for peer in ("flacarray", "pcodec", "SZ3", "zfp"):
        assert found[peer, "budget-1%"]["noise_increase_median"] == pytest.approx(noise, rel=0.03)
        assert 2.8 < found[peer, "budget-1%"]["bits_per_sample"] < 9
    for peer in ("FLAC", "zstandard"):
        assert found[peer]["noise_increase_p95"] == 0
        assert 10 < found[peer]["bits_per_sample"] < 32


def test_a_peer_that_fails_is_left_out_with_a_notice(tmp_path, monkeypatch):
    class Panic(BaseException):
        pass

    def panic(*_):
        raise Panic("index out of range")

    monkeypatch.setattr(contenders.LosslessPeerContender, "run", panic)
    [file] = replay_json(save(tmp_path / "a.npz"), "--lossless")["files"]
    assert list(rows(file)) == ["lossless"]
    assert "zstandard is left out: index out of range" in file["notices"]


@pytest.mark.parametrize("dtype", ["f4", "i2", "u1"])
def test_the_probe_keeps_the_type_and_sees_a_wrong_gain(dtype):
    rng = np.random.default_rng(0)
    tod = np.rint(3 + 2 * rng.standard_normal((8, 20_000))).clip(0, None).astype(dtype)
    probe = GainProbe(tod, np.full(8, 2.0), rng)
    assert probe.tod.dtype == tod.dtype
    assert np.abs(probe.tod - tod.astype(float)).max() <= 4
    assert probe.measure(tod + 0.9 * (probe.tod - tod.astype(float))).value == pytest.approx(0.9)


AWKWARD = {
    "one sample": np.ones((1, 1)),
    "five samples": np.arange(10.0).reshape(2, 5) ** 2,
    "constant": np.full((3, 600), 7, np.int16),
    "all NaN": np.full((3, 600), np.nan),
    "counts": np.rint(simulate(2, 600)).astype(">i4"),
    "tiny": 1e-200 * simulate(2, 600).astype(np.float64),
    "often NaN": np.where(np.arange(600) % 100, simulate(2, 600), np.nan),
    "1-D": simulate(1, 600)[0],
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_recordings_give_a_table_and_valid_json(tmp_path, name):
    path = save(tmp_path / "a.npz", AWKWARD[name])
    arguments = (path, "--signal", "data", "--bits", 3, "--lossless", "--quota", "1TB/day")
    assert replay_json(*arguments)["quota"]["best"] in ("lossless", "default-3")
    table = run("replay", *arguments, "--no-peers")
    assert table.code == 0
    assert "nan" not in table.out.replace(str(path), "")


def test_a_real_recording_replays_the_same_from_fits_and_npz():
    pytest.importorskip("astropy")
    fits = recording(Path("originals", "dfits_20171103184436.fits.gz"))
    npz = recording("deshima_phase.npz")
    one = replay_json(fits, "--signal", "lin_phase", "--bits", 3, "--no-peers")["total"]
    tod = np.load(npz)["data"]
    decoded = codec.decompress(codec.compress(tod))
    median = np.nanmedian(noise_increase(tod, decoded))
    assert one["codecs"][0]["noise_increase_median"] == pytest.approx(median)
