"""The promises, on arrays whose true noise is known and far under their white level."""

import numpy as np
import pytest
from scipy import linalg, signal

from support.codec import LOSSY, noise, receipts, rms, round_trip
from support.scenes import SCENES, Scene
from todpack import codec
from todpack.validation import simulate

# The median and the worst detector: the budget, and twice the nominal noise of three bits.
MOST_NOISE = {"budget": (0.012, 0.02), "default": (0.036, 0.05)}
promising = pytest.mark.parametrize("name", MOST_NOISE)


def stated_noise(blob, detectors):
    increases = np.concatenate([receipt.noise_increase for receipt in receipts(blob)])
    return rms(1 + increases.reshape(-1, detectors), axis=0) - 1


def check(scene, name, most_bits=np.inf, **options):
    blob = codec.compress(scene.data, **LOSSY[name], **options)
    true = scene.noise_increase(codec.decompress(blob))
    assert np.median(true) <= MOST_NOISE[name][0]
    assert true.max() <= MOST_NOISE[name][1]
    assert np.median(stated_noise(blob, len(true))) >= 0.75 * np.median(true)
    assert 8 * len(blob) / scene.data.size <= most_bits


def on_top(scene, extra):
    return Scene(scene.data + extra, scene.floor, scene.added)


def unit_floor(data):
    return Scene(data, 1.0, lambda error: np.nanmean(error**2, axis=1))


def without_noise(kind, **parameters):
    return SCENES[kind](**parameters).data - SCENES["white"]().data


@promising
@pytest.mark.parametrize(
    ("kind", "parameters", "most_bits"),
    [
        ("white", {}, 3.02),
        ("chopped_calibrator", {}, 3.2),
        ("chopped_calibrator", {"height": 1e4, "frequency": 0.004}, 3.4),
        ("pulse_tube", {}, 4.6),
        ("pulse_tube", {"spacing": 0.004}, 5.2),
        ("half_wave_plate", {}, 4.4),
        ("common_noise", {}, 3.15),
        ("common_noise", {"height": 0.4}, 3.1),
        ("common_noise", {"height": 300}, 3.3),
        ("common_noise", {"modes": 8, "spread": 0.5}, 3.8),
        ("pair_noise", {}, 4.65),
        ("pair_noise", {"height": 0.7, "shuffled": True}, 3.3),
        ("excess_noise", {}, 3.8),
        ("rising_noise", {}, 4.9),
        ("scan_noise", {}, 5.4),
        ("scan_noise", {"depth": 1.5}, 3.2),
        ("scan_noise", {"period": 200, "depth": 3}, 4.3),
        ("scan_noise", {"period": 100, "depth": 2}, 3.6),
        ("scan_noise", {"period": 5000}, 3.4),
        ("noise_step", {}, 3.2),
        ("phase_wrap", {}, 3.3),
        ("planet_raster", {}, 6.05),
        ("planet_raster", {"period": 500, "peak": 300, "jitter": 0.5}, 4.0),
        ("glitches", {}, 3.8),
        ("common_mode_removed", {}, 3.02),
        ("copied_detector", {"copies": 5}, 3.02),
        ("summed_detectors", {}, 3.1),
    ],
)
def test_each_kind_of_hidden_floor(kind, parameters, most_bits, name):
    check(SCENES[kind](**parameters), name, most_bits)


@promising
@pytest.mark.parametrize("shape", [(2, 65536), (16, 16384), (40, 3000), (288, 6000)])
@pytest.mark.parametrize("kind", ["half_wave_plate", "pair_noise", "scan_noise"])
def test_arrays_of_other_sizes(kind, shape, name):
    check(SCENES[kind](*shape), name)


@pytest.mark.parametrize(
    ("detectors", "modes", "frame_samples"),
    [(4, 2, None), (6, 3, 4096), (8, 4, 4096), (8, 4, None), (16, 8, 16384), (32, 8, 32768)],
)
def test_modes_shared_by_few_detectors_or_in_long_frames(detectors, modes, frame_samples):
    """So few do not show each one's own noise, so this judges the worst of their sums."""
    couplings = 3 * noise(detectors, modes, seed=1)
    tod = noise(detectors, 32768, seed=2) + couplings @ noise(modes, 32768, seed=3)
    error = round_trip(tod, max_noise=0.01, frame_samples=frame_samples)[0] - tod
    added = linalg.eigvalsh(np.cov(error), np.eye(detectors) + couplings @ couplings.T)
    assert np.sqrt(1 + added.max()) - 1 <= MOST_NOISE["budget"][1]


@promising
@pytest.mark.parametrize("kind", ["pulse_tube", "pair_noise", "scan_noise", "excess_noise"])
def test_under_atmosphere(kind, name):
    sky = np.cumsum(np.cumsum(noise(2, 16384, seed=7), axis=1), axis=1) / 500
    check(on_top(SCENES[kind](), 1000 + (1 + noise(64, 2, seed=8) / 10) @ sky), name)


def hidden_twice():
    time, plate = np.arange(16384), without_noise("half_wave_plate")
    white, chance = noise(64, 16384, seed=1), np.random.default_rng(2).random((64, 16384))
    holed = white + plate
    holed[:, 2000:2100] = holed[::3, 14000:14600] = np.nan
    chopper = without_noise("chopped_calibrator") * (abs(time - 7700) < 5200)
    some_pairs = white.copy()
    some_pairs[:8] = SCENES["pair_noise"](8, seed=3).data * np.where(time % 600 < 360, 10, 1)
    weight = np.where((time % 600 < 360) & (np.arange(64)[:, None] < 8), 0.01, 1)
    return {
        "a few pairs that follow a scan": Scene(
            some_pairs, 1.0, lambda error: ((error * weight) ** 2).sum(axis=1) / weight.sum(axis=1)
        ),
        "strong common noise and scattered NaNs": unit_floor(
            np.where(chance < 0.002, np.nan, SCENES["common_noise"](height=100).data)
        ),
        "strong pairs and scattered NaNs": unit_floor(
            np.where(chance < 0.002, np.nan, SCENES["pair_noise"](height=30).data)
        ),
        "a comb that is on briefly": unit_floor(
            white + without_noise("pulse_tube") * (abs(time % 4096 - 2000) < 300)
        ),
        "a plate and common noise": on_top(SCENES["common_noise"](seed=1), plate),
        "a comb and pairs": on_top(SCENES["pair_noise"](seed=1), without_noise("pulse_tube")),
        "a plate and a scan": on_top(SCENES["scan_noise"](seed=1), plate),
        "a plate and glitches": on_top(SCENES["glitches"](seed=1, every=3000, peak=300), plate),
        "a plate with holes": unit_floor(holed),
        "a chopper that starts and stops": unit_floor(white + chopper),
        "pickup that comes and goes": unit_floor(white + 10 * noise(16384) * (time % 3000 < 1500)),
        "common noise with delays": unit_floor(
            white + 3 * np.array([np.roll(noise(16384), row % 4) for row in range(64)])
        ),
        "telegraph noise": unit_floor(white + 8 * (np.cumsum(chance < 0.05, axis=1) % 2)),
        "dense spikes": unit_floor(white + 8 * (chance < 0.03)),
    }


HIDDEN_TWICE = hidden_twice()


@promising
@pytest.mark.parametrize("trouble", HIDDEN_TWICE)
def test_troubles_that_hide_each_other(trouble, name):
    check(HIDDEN_TWICE[trouble], name, most_bits=8)


@promising
def test_partners_in_other_frames(name):
    scene = SCENES["pair_noise"](1040, 4096, shuffled=True)
    check(scene, name, most_bits=4.8)
    blobs = {codec.compress(scene.data, threads=threads, **LOSSY[name]) for threads in (1, 3)}
    assert len(blobs) == 1


@pytest.mark.parametrize("start", [np.nan, 0.0])
def test_a_dead_start_does_not_hide_distant_partners(start):
    tod = SCENES["pair_noise"](1024, 4096, shuffled=True).data
    tod[:, :1100] = start
    assert np.median(rms((round_trip(tod, max_noise=0.01)[0] - tod)[:, 1100:], axis=1)) < 0.155


def test_a_short_recording_shows_its_partners():
    scene = SCENES["pair_noise"](64, 300)
    assert np.median(scene.noise_increase(round_trip(scene.data, max_noise=0.01)[0])) < 0.012


def test_copies_in_other_frames_are_not_partners():
    assert round_trip(np.tile(simulate(350, 4096), (3, 1)), max_noise=0.01)[1] < 3.05


@pytest.mark.parametrize("kind", ["half_wave_plate", "pulse_tube"])
def test_short_frames_learn_the_floor_from_the_recent_samples(kind):
    scene = SCENES[kind](32, 8192)
    decoded, _ = round_trip(scene.data, max_noise=0.01, frame_samples=256)
    assert rms((decoded - scene.data)[:, 2048:]) ** 2 < 1.012**2 - 1


def test_a_short_last_frame_keeps_the_floor_of_those_before():
    tod, encoder = SCENES["half_wave_plate"](32, 4396).data, codec.Encoder(max_noise=0.01)
    blob = encoder.encode(tod[:, :4096]) + encoder.flush() + encoder.encode(tod[:, 4096:])
    errors = codec.decompress(blob + encoder.finish()) - tod
    assert rms(errors[:, 4096:]) ** 2 < 1.012**2 - 1


def test_a_band_of_none_is_unstated():
    tod = SCENES["rising_noise"](4, 4096).data
    unstated, stated = (codec.compress(tod, band=band) for band in (None, (0.1, 0.25)))
    assert codec.compress(tod) == unstated != stated


def test_a_stated_band_confines_the_floor():
    tod = SCENES["rising_noise"](32, 8192).data
    unstated, stated = (
        receipts(codec.compress(tod, max_noise=0.01, **band))[0]
        for band in ({}, {"band": (0.1, 0.25)})
    )
    assert np.median(unstated.floor) == pytest.approx(1, abs=0.1)
    assert np.median(stated.floor / stated.white) > 0.85


@pytest.mark.parametrize("kind", ["half_wave_plate", "pair_noise", "scan_noise", "rising_noise"])
def test_plain_does_the_harm_and_says_so(kind):
    scene = SCENES[kind]()
    blob = codec.compress(scene.data, plain=True)
    true = np.median(scene.noise_increase(codec.decompress(blob)))
    assert 8 * len(blob) / scene.data.size < 3.1
    assert true > 0.05
    assert np.median(stated_noise(blob, 64)) > 0.75 * true


def test_only_the_tracks_that_need_it_are_rescued():
    tod = noise(40, 4096)
    tod[[3, 4, 38]] = SCENES["rising_noise"](3, 4096, seed=1).data
    [receipt] = receipts(codec.compress(tod))
    assert np.flatnonzero(receipt.rescued).tolist() == [3, 4, 38]
    assert receipt.noise_increase[receipt.rescued] == pytest.approx(0.0177, rel=0.1)


def test_rescued_counts_come_back_exactly_if_that_is_no_larger():
    tod = np.rint(SCENES["pair_noise"](128, 4096, height=6).data).astype(np.int16)
    decoded, size = round_trip(tod)
    np.testing.assert_array_equal(decoded, tod)
    assert size < round_trip(tod, lossless=True)[1] + 0.1


@pytest.mark.parametrize("atmosphere", [False, True])
@pytest.mark.parametrize(
    "passes",
    [[{"bits": 3}] * 3, [{"max_noise": 0.01}] * 3, [{"bits": 2}, {"bits": 3}, {"bits": 1}]],
)
def test_calibration_survives_recompression(passes, atmosphere):
    tod = simulate(128, 16384, atmosphere=atmosphere).astype(float)
    sky = 0.15 * np.sin(np.arange(16384) / 3 + 9 * noise(128, 1))
    plus, minus = tod + sky, tod - sky
    for options in passes:
        plus, minus = round_trip(plus, **options)[0], round_trip(minus, **options)[0]
    # One bit scatters the result more, and gains 0.6% on a sine of this size by raising σ.
    tolerance = 0.015 if passes[-1].get("bits") == 1 else 0.005
    assert np.vdot(plus - minus, sky) / np.vdot(sky, 2 * sky) == pytest.approx(1, abs=tolerance)


@promising
def test_errors_do_not_repeat_from_file_to_file(name):
    files = [np.rint(3 * noise(16, 4096, seed=seed) + 0.3).astype(np.int32) for seed in range(100)]
    errors = np.array([round_trip(tod, **LOSSY[name])[0] - tod for tod in files])
    assert rms(errors.sum(axis=0)) == pytest.approx(10 * rms(errors), rel=0.02)


@pytest.mark.parametrize("options", LOSSY.values(), ids=LOSSY)
@pytest.mark.parametrize(
    ("dtype", "value", "run"),
    [("i2", 32767, 1), ("i2", -32768, 20), ("i4", 20400, 6), ("f4", 20100.5, 4), ("f8", 0, 4)],
)
def test_rails_and_fill_values_come_back_exactly(options, dtype, value, run):
    filled = np.arange(8192) % 700 < run
    tod = np.where(filled, value, 20000 + 100 * noise(16, 8192)).astype(dtype)
    decoded, size = round_trip(tod, **options)
    assert (decoded[:, filled] == value).all()
    assert rms((decoded - tod)[:, ~filled]) < 20
    assert size < 3.15


@promising
def test_single_fill_values_and_a_touched_rail_are_exact(name):
    tod = np.minimum(noise(16, 8192), 2.2)
    tod[:, 1234] = -9999
    special = (tod == 2.2) | (tod == -9999)
    np.testing.assert_array_equal(round_trip(tod, **LOSSY[name])[0][special], tod[special])


@promising
@pytest.mark.parametrize("dtype", ["f4", "f8", "i4"])
@pytest.mark.parametrize("bend", [0, 1])
def test_a_filled_gap_is_not_taken_for_a_low_floor(name, dtype, bend):
    tod, ramp = 1000 * noise(32, 4096), np.linspace(0, 1, 200)
    tod[:, 3000:3200] = 900 * (ramp + bend * np.sin(3 * ramp))
    assert round_trip(tod.astype(dtype), **LOSSY[name])[1] < 3.1


def test_a_stop_band_and_held_samples_cost_a_bounded_number_of_bits():
    high_passed = signal.sosfilt(signal.butter(8, 0.06, "high", output="sos"), noise(16, 8192))
    assert round_trip(high_passed, max_noise=0.01)[1] < 8.5
    assert round_trip(noise(16, 4096).repeat(2, axis=1), max_noise=0.01)[1] < 3
