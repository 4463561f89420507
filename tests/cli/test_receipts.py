"""What `compress` and `info` make of the frames' receipts."""

import json
import pickle
from dataclasses import asdict

import numpy as np
import pytest

from support import ROOT
from support.files import load, noise, ok
from todpack import codec
from todpack.cli._options import codec_settings
from todpack.codec.internal import Kind, floor_bands, peek, read_header, read_receipt, split
from todpack.formats._archive.summary import ReceiptTotals

VERSION_1 = ROOT / "tests" / "codec" / "frozen" / "1" / "default-3.tpk"


def facts_of(path):
    [facts] = json.loads(ok("info", path, "--json").out)["streams"]
    return facts


def compress(folder, data, *flags):
    np.savez(folder / "a.npz", data=data, rate=100, names=[f"d{row}" for row in range(len(data))])
    return ok("compress", folder / "a.npz", folder / "a.tpk", "--force", *flags)


def test_a_loud_stretch_hides_no_harm_and_an_exact_one_adds_none(tmp_path):
    data = np.random.default_rng(0).standard_normal((4, 3 * 4096))
    stream = codec.Stream(detectors=4, dtype=data.dtype.str)
    quiet, loud, exact = np.hsplit(data, 3)
    parts = [(quiet, {"max_noise": 0.1}), (1000 * loud, {"max_noise": 0.001})]
    with (tmp_path / "a.tpk").open("wb") as file:
        for index, (part, settings) in enumerate([*parts, (exact, {"lossless": True})]):
            encoder = codec.Encoder(stream, **settings)
            file.write(
                encoder.encode(part, position=4096 * index) + encoder.finish(last=index == 2)
            )
    decoded = np.hsplit(load(tmp_path / "a.tpk").data, 3)
    harm = np.mean([(decoded[0] - quiet) ** 2, (decoded[1] / 1000 - loud) ** 2])
    facts = facts_of(tmp_path / "a.tpk")
    assert facts["noise_increase"]["median"] == pytest.approx(np.sqrt(1 + harm) - 1, rel=0.15)
    for receipt in facts["receipts"]:
        stated = np.hypot(1, receipt["error"] / receipt["floor"]) - 1
        assert stated == pytest.approx(receipt["noise_increase"])
    assert (facts["over_promise"], facts["samples_without_floor"]) == ([], 0)


def test_version_1_is_said_to_have_no_floor(tmp_path):
    facts = facts_of(VERSION_1)
    assert facts["floor"] is None
    assert facts["white"]["median"] > 0
    assert {receipt["floor"] for receipt in facts["receipts"]} == {None}
    assert "can understate the harm" in ok("info", VERSION_1).out
    compress(tmp_path, noise(2, 4096))
    shown = ok("info", tmp_path / "a.tpk").out
    assert "noise floor" in shown
    assert "understate" not in shown


def test_in_a_mix_of_versions_the_floor_is_that_of_the_frames_that_have_one():
    def first_frame(content):
        frames = (record for record in split(content) if peek(record)[0] is Kind.FRAME)
        frame = next(frame for frame in frames if not read_header(frame).is_channel)
        return read_header(frame), read_receipt(frame)

    old = first_frame(VERSION_1.read_bytes())
    new = first_frame(codec.compress(noise(old[0].count, 4096), bits=2))
    totals, names = ReceiptTotals(), list(map(str, range(old[0].count)))
    totals.add(names, *old), totals.add(names, *new)
    assert totals.samples_without_floor == np.count_nonzero(old[1].white) * old[0].samples
    row = int(np.argmax(old[1].white))
    found = totals.by_detector()[row]
    assert found["floor"] == pytest.approx(new[1].floor[row])
    harms = [(old[1].error / old[1].white.max())[row], (new[1].error / new[1].floor)[row]]
    harm = np.average(np.square(harms), weights=[old[0].samples, 4096])
    assert found["noise_increase"] == pytest.approx(np.sqrt(1 + harm) - 1)


def test_detectors_over_their_promise_are_named_with_the_remedy(tmp_path):
    data = noise(6, 8192)
    data[[1, 4]] += np.outer([100, 400], np.sin(np.arange(8192) / 300))
    said = compress(tmp_path, data, "--plain").err
    assert "2 of the detectors ('d4', 'd1')" in said
    assert "drop --plain" in said
    assert facts_of(tmp_path / "a.tpk")["over_promise"] == ["d4", "d1"]
    shown = ok("info", tmp_path / "a.tpk").out
    assert "over promise    d4" in shown
    assert "drop --plain" in shown
    assert not compress(tmp_path, data).err
    assert "promise" not in ok("info", tmp_path / "a.tpk").out


@pytest.mark.parametrize("samples", [16, 64, 256])
@pytest.mark.parametrize("flags", [(), ("--plain",), ("--max-noise", "1%")])
def test_the_scatter_of_short_frames_is_not_flagged(tmp_path, samples, flags):
    assert not compress(tmp_path, noise(500, samples), *flags).err


@pytest.mark.parametrize(("band", "lowest"), [(None, 0.004), ((0.1, 0.25), 0.1)])
def test_only_a_stated_band_confines_the_floor_here_and_on_a_worker(band, lowest):
    settings = pickle.loads(pickle.dumps(codec_settings(None, False, None, False, band=band)))
    assert floor_bands(codec.Settings(**asdict(settings)).band)[0] == lowest


def with_noise_shared_by_pairs(detectors, samples):
    """Its floor is 1, and its white level 4."""
    rng = np.random.default_rng(0)
    shared = np.repeat(rng.standard_normal((detectors // 2, samples)), 2, axis=0)
    return rng.standard_normal((detectors, samples)) + np.sqrt(15) * shared


def test_info_shows_a_floor_under_the_white_level(tmp_path):
    data = with_noise_shared_by_pairs(64, 8192)
    data[32:] = noise(32, 8192, seed=1) / 20
    assert "32 of the detectors" in compress(tmp_path, data, "--plain").err
    facts = facts_of(tmp_path / "a.tpk")
    assert facts["rescued"] == {"detectors": 0, "frames": 0}
    for receipt in facts["receipts"][:32]:
        assert receipt["white"] == pytest.approx(4, rel=0.1)
        assert receipt["floor"] == pytest.approx(1, rel=0.25)


def with_a_comb(detectors, samples):
    """A half-wave plate's harmonics, over white noise of rms 1."""
    rng = np.random.default_rng(0)
    turns = 2 * np.pi * 0.0101 * np.arange(samples)
    phases = rng.uniform(0, 2 * np.pi, (48, detectors, 1))
    comb = sum(3 * np.sin(k * turns + phase) for k, phase in enumerate(phases, 1))
    return rng.standard_normal((detectors, samples)) + comb


def test_info_counts_the_rescued(tmp_path):
    data = np.vstack([with_a_comb(3, 8192), noise(3, 8192)])
    assert not compress(tmp_path, data).err
    facts = facts_of(tmp_path / "a.tpk")
    assert facts["rescued"] == {"detectors": 3, "frames": 1}
    assert [receipt["rescued_frames"] for receipt in facts["receipts"]] == [1, 1, 1, 0, 0, 0]
    assert "3 detectors in 1 frame left the fixed rate" in ok("info", tmp_path / "a.tpk").out


def test_the_band_flag_confines_the_floor_even_with_the_default_numbers(tmp_path):
    white = np.random.default_rng(0).standard_normal((8, 8192))
    shape = np.where(np.fft.rfftfreq(8192) < 0.06, 0.5, 1)
    data = np.fft.irfft(np.fft.rfft(white) * shape)
    for flags, floor in (((), 0.5), (("--band", 0.1, 0.25), 1)):
        compress(tmp_path, data, "--max-noise", "1%", *flags)
        assert facts_of(tmp_path / "a.tpk")["floor"]["median"] == pytest.approx(floor, rel=0.15)
