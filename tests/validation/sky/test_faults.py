"""Validation is worth something only if a faulty codec fails it."""

import json
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

from todpack import codec
from todpack.cli._app import app
from todpack.codec.internal import read_receipt
from todpack.validation._sky import as_json, as_page, run
from todpack.validation._sky.check import Case, Estimate
from todpack.validation._sky.checks import noise_floor, sources
from todpack.validation._sky.checks.noise_increase import check_drawn_maps, check_streamed_maps
from todpack.validation._sky.checks.power_spectra import check_recovery
from todpack.validation._sky.checks.raw_array import check_raw
from todpack.validation._sky.checks.size import check_white_sizes
from todpack.validation._sky.checks.sources import check_sources
from todpack.validation._sky.context import RunContext
from todpack.validation._sky.estimators.spectra import spectra_of
from todpack.validation._sky.estimators.theory import GAMMA
from todpack.validation._sky.simulation.noise import SIGMAS, WHITE
from todpack.validation._sky.simulation.observe import Observation
from todpack.validation._sky.simulation.round_trip import with_gamma

compress, decompress = codec.compress, codec.decompress


def failed(context):
    return {(check.test, check.codec) for check in context.results.checks if check.passed is False}


def scale_gamma(monkeypatch, factor):
    def faulty(tod, bits, **options):
        blob = compress(tod, bits, **options)
        return with_gamma(blob, max(1, GAMMA[bits] * factor)) if options["plain"] else blob

    monkeypatch.setattr(codec, "compress", faulty)


def alter_decoded(monkeypatch, fault):
    """Give back fault(original, decoded) in place of what the codec decodes."""
    originals = []

    def remember(tod, *choice, **options):
        originals[:] = [tod]
        return compress(tod, *choice, **options)

    monkeypatch.setattr(codec, "compress", remember)
    monkeypatch.setattr(codec, "decompress", lambda blob: fault(originals[0], decompress(blob)))


def test_the_same_small_run_passes_without_a_fault(context):
    check_streamed_maps(context, WHITE)
    assert context.results.checks
    assert not failed(context)


def test_a_gamma_that_is_two_percent_high_fails(context, monkeypatch):
    scale_gamma(monkeypatch, 1.02)
    check_streamed_maps(context, WHITE)
    assert failed(context) >= {("gain", "plain-2"), ("gain", "plain-3")}


@pytest.mark.parametrize("factor", [0.9, 1.1])
def test_a_sigma_that_is_ten_percent_off_fails(context, monkeypatch, factor):
    def misled(tod, *choice, **options):
        """Decoys between the samples lead the real codec to the wrong σ."""
        decoys = np.float32(2 * factor - 1) * np.roll(tod, 1, axis=0)
        return compress(
            np.stack([tod, decoys], -1).reshape(*tod.shape[:-1], -1), *choice, **options
        )

    monkeypatch.setattr(codec, "compress", misled)
    monkeypatch.setattr(codec, "decompress", lambda blob: decompress(blob)[..., ::2].copy())
    check_streamed_maps(context, WHITE)
    assert failed(context) >= {("increase", "plain-1"), *(("gain", f"plain-{n}") for n in GAMMA)}


def test_added_noise_that_is_not_flat_fails(context, monkeypatch):
    def echo(tod, decoded):
        error = decoded - tod
        return tod + (error + np.roll(error, 32)) * np.float32(0.5**0.5)

    alter_decoded(monkeypatch, echo)
    check_streamed_maps(context, WHITE)
    assert failed(context) >= {("tilt", "plain-3"), ("flat", "plain-3")}


def test_drawing_that_disagrees_with_streaming_fails(context, monkeypatch):
    with monkeypatch.context() as patch:
        alter_decoded(patch, lambda tod, decoded: tod + (decoded - tod) * np.float32(0.8))
        check_streamed_maps(context, WHITE)
    check_drawn_maps(context, WHITE)
    assert failed(context) >= {("increase", "plain-3"), ("drawing", "plain-3")}


def test_unequal_gains_within_pairs_fail_as_leakage(context, monkeypatch):
    def unequal(tod, decoded):
        decoded[::2] *= np.float32(1.005)
        return decoded

    alter_decoded(monkeypatch, unequal)
    check_raw(context)
    assert ("leakage", "default-3") in failed(context)


def test_a_default_codec_that_is_only_the_quantiser_fails(context, monkeypatch):
    monkeypatch.setattr(codec, "compress", lambda tod, bits, **_: compress(tod, 3, plain=True))
    check_raw(context)
    check_sources(context)
    assert failed(context) >= {
        ("increase", "default-3"),
        ("flux", "default-3"),
        ("flux", "budget-1%"),
    }


def test_a_step_set_from_the_white_level_fails_in_every_scene(context, monkeypatch):
    def from_white_level(tod, bits, plain, max_noise):
        """White noise as loud as the data between 0.1 and 0.25 sets the size of the error."""
        bins = slice(tod.shape[1] // 10, tod.shape[1] // 4)
        level = np.sqrt(np.mean(abs(np.fft.rfft(tod[0], norm="ortho")[bins]) ** 2))
        decoys[:] = [np.float32(level) * rng.standard_normal(tod.shape, np.float32), tod]
        return compress(decoys[0], bits, plain=plain, max_noise=max_noise)

    decoys, rng = [], np.random.default_rng(0)
    monkeypatch.setattr(codec, "compress", from_white_level)
    monkeypatch.setattr(codec, "decompress", lambda blob: decoys[1] + decompress(blob) - decoys[0])
    noise_floor.check_floors(context)
    assert {(c.test, c.noise, c.codec) for c in context.results.checks if c.passed is False} >= {
        (test, scene, label)
        for test in ("floor", "receipt")
        for scene in ("shared", "plate", "pairs")
        for label in ("default-3", "budget-1%")
    }


def test_receipts_that_tell_half_of_the_noise_fail_alone(context, monkeypatch):
    def understated(frame):
        receipt = read_receipt(frame)
        return replace(receipt, error=receipt.error * 0.5**0.5)

    monkeypatch.setattr(noise_floor, "read_receipt", understated)
    monkeypatch.setattr(noise_floor, "SCENES", noise_floor.SCENES[-1:])
    noise_floor.check_floors(context)
    assert failed(context) == {("receipt", c.label) for c in context.config.compared_codecs}


@pytest.mark.parametrize("choice", [{"bits": 4}, {"bits": 6}, {"lossless": True}])
def test_a_codec_that_spends_more_bits_fails(context, monkeypatch, choice):
    monkeypatch.setattr(codec, "compress", lambda tod, *_, **__: compress(tod, **choice))
    quick = RunContext(replace(context.config, preset="quick"), context.workers)
    check_white_sizes(quick)
    assert failed(quick) == {("size", settings.label) for settings in quick.config.codecs}


def test_levels_that_differ_between_the_signs_fail_in_drawn_maps(context, monkeypatch):
    check_streamed_maps(context, WHITE)
    # The mean and the gain stay right, and so would levels that were averaged over the signs.
    alter_decoded(monkeypatch, lambda tod, decoded: decoded + (abs(decoded) - 0.8) / 4)
    monkeypatch.setattr(context, "levels", RunContext(context.config, context.workers).levels)
    check_drawn_maps(context, WHITE)
    assert failed(context) >= {("increase", "plain-3"), ("drawing", "plain-3")}


def test_faint_sources_are_not_judged_by_the_faulty_codecs_own_levels(context, monkeypatch):
    alter_decoded(monkeypatch, lambda tod, decoded: decoded * np.float32(1.04))
    monkeypatch.setattr(context, "levels", RunContext(context.config, context.workers).levels)
    monkeypatch.setattr(sources, "PEAKS", {"cluster": (-0.3,)})
    check_sources(context)
    assert ("flux", "plain-3") in failed(context)


@pytest.mark.parametrize(("share_of_limit", "passes"), [(0.1, True), (1, True), (2, False)])
def test_recovery_takes_a_budget_as_a_limit(context, share_of_limit, passes):
    hits = np.full(context.patch.shape, 80, np.float32)
    draws = np.random.default_rng(0).standard_normal((2, *context.sky.shape))
    noise, added = (draws * SIGMAS[:, None, None] / np.sqrt(hits)).astype(np.float32)
    observed = Observation(hits, noise, {"budget-10%": added * (0.21 * share_of_limit) ** 0.5})
    spectra = spectra_of(context.estimator, observed, context.sky_alm, [0, 0, 0])
    check_recovery(context, observed, "streamed", *spectra)
    assert failed(context) == (set() if passes else {("recovery", "budget-10%")})


def test_the_command_says_what_failed_and_exits_with_one(monkeypatch, tmp_path):
    scale_gamma(monkeypatch, 0.5)
    monkeypatch.setattr(run, "_STEPS", run._STEPS[:3])
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    small = ["--preset", "paper", "--nside", "1024", "--area", "40", "--hits", "320"]
    result = CliRunner().invoke(app, ["validate", *small, "--report", str(tmp_path / "sky.html")])
    assert result.exit_code == 1
    for text in (result.stdout, (tmp_path / "sky.html").read_text(encoding="utf-8")):
        assert "Gain of the maps: plain-3" in text
        assert "checks are outside their tolerances" in text


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_a_value_that_is_no_number_fails_and_can_be_written(context, value):
    check = Case("white", "plain-3", 800).check("increase", "TT", Estimate(value, value), 0.02)
    context.record(check, replace(check, at_most=True))
    assert [check.passed for check in context.results.checks] == [False, False]
    assert json.loads(as_json(context.config, context.results))["rows"][0]["increase"] is None
    assert "FAIL: 2 of 2" in as_page(context.config, context.results)
