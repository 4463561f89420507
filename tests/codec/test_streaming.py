"""Encoder and Decoder, settings and threads."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support.codec import ALL, everything, frames, noise
from support.scenes import SCENES
from todpack import codec
from todpack.codec._container.records import MAX_RECORD_SIZE
from todpack.codec._settings import parse_noise

cuts = st.lists(st.integers(0, 600), max_size=8).map(sorted)


@settings(max_examples=30)
@given(st.sampled_from(list(ALL)), cuts, cuts)
def test_where_blocks_and_bytes_are_cut_makes_no_difference(name, sample_cuts, byte_cuts):
    tod, options = everything(), {**ALL[name], "frame_samples": 128}
    encoder, decoder = codec.Encoder(**options), codec.Decoder()
    pieces = [encoder.encode(tod[:, a:b]) for a, b in pairwise([0, *sample_cuts, 600])]
    blob = b"".join(pieces) + encoder.finish()
    assert blob == codec.compress(tod, **options)
    edges = [0, *(cut * len(blob) // 600 for cut in byte_cuts), len(blob)]
    blocks = [block for a, b in pairwise(edges) for block in decoder.decode(blob[a:b])]
    decoder.finish()
    np.testing.assert_array_equal(np.hstack([b.data for b in blocks]), codec.decompress(blob))


@pytest.mark.parametrize("options", ALL.values(), ids=ALL)
def test_threads_and_earlier_calls_make_no_difference(options):
    tod = np.tile(everything(np.int32), (60, 2))
    blob = codec.compress(tod, frame_samples=300, **options)
    codec.compress(np.full((40, 999), np.nan) * noise(40, 999), **options)
    assert codec.compress(tod, frame_samples=300, threads=3, **options) == blob
    np.testing.assert_array_equal(codec.decompress(blob, threads=3), codec.decompress(blob))


@pytest.mark.parametrize("options", ALL.values(), ids=ALL)
@pytest.mark.parametrize("frame_samples", [200, 2400])
def test_a_frame_that_overlaps_the_one_before_has_the_same_bytes(options, frame_samples):
    tod = (
        np.tile(everything(np.float64), 16) + noise(20, 9600, seed=4) * (np.arange(20) > 8)[:, None]
    )
    # Too much drift for its noise: default and budget code frames a second time, without it.
    tod[9] += 3e6 * np.sin(np.arange(9600) / 2)
    blobs = {codec.compress(tod, frame_samples=frame_samples, threads=n, **options) for n in (1, 4)}
    assert len(blobs) == 1


def test_a_survey_that_serves_two_spans_is_made_from_the_first_on_any_threads():
    tod = SCENES["pair_noise"](528, 4 * 2100, shuffled=True).data
    assert len({codec.compress(tod, frame_samples=2100, threads=n) for n in (1, 8)}) == 1


def test_side_channels_gaps_and_times_travel_exactly():
    channels = {"time": "float64", "flags": "uint8"}
    stream = codec.Stream(2, "float32", names=("é", "b"), rate=100.0, channels=channels)
    sides = {"time": 1.8e9 + np.arange(300) / 100, "flags": (noise(300) > 1).astype(np.uint8)}
    encoder, tod = codec.Encoder(stream), noise(2, 300).astype(np.float32)
    blob = encoder.encode(tod, sides) + encoder.encode(tod, sides, position=1000) + encoder.finish()
    blocks = codec.Decoder().decode(blob)
    assert [(block.position, block.names) for block in blocks] == [
        (0, ("é", "b")),
        (1000, ("é", "b")),
    ]
    for block in blocks:
        np.testing.assert_array_equal(block.times, sides["time"])
        np.testing.assert_array_equal(block.channels["flags"], sides["flags"], strict=True)
    with pytest.raises(codec.FormatError, match="gaps"):
        codec.decompress(blob)


def test_a_refused_block_leaves_the_encoder_usable():
    encoder, tod = codec.Encoder(), noise(3, 100)
    blob = encoder.encode(tod)
    for wrong, message in [(tod[:2], "2 rows"), (tod.astype("f4"), "convert it")]:
        with pytest.raises(codec.InputError, match=message):
            encoder.encode(wrong)
    assert blob + encoder.finish() == codec.compress(tod)


@pytest.mark.parametrize("options", [ALL["default"], ALL["lossless"]])
def test_the_worst_input_still_fits_a_record(options):
    tod = np.random.default_rng(0).integers(0, 2**64, (513, 5119), np.uint64).view(float)
    blob = codec.compress(tod, **options)
    assert max(map(len, frames(blob))) <= MAX_RECORD_SIZE
    assert len(blob) < 1.01 * tod.nbytes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bits": 0}, "from 1 to 8"),
        ({"bits": 2.5}, "whole number"),
        ({"max_noise": 1}, "0.01 for 1%"),
        ({"max_noise": "1%"}, "0.01 for 1%"),
        ({"bits": 3, "max_noise": 0.01}, "choose one"),
        ({"plain": True, "lossless": True}, "choose one"),
        ({"window": 1}, "window"),
        ({"band": (0.3, 0.2)}, "band"),
        ({"threads": 0}, "threads"),
    ],
)
def test_bad_settings_say_what_is_allowed(options, message):
    with pytest.raises(codec.InputError, match=message):
        codec.compress(noise(20), **options)


@pytest.mark.parametrize("text", ["1", "0.1", "50%", "0", "nan", "one"])
def test_an_unclear_budget_says_how_to_write_it(text):
    assert parse_noise("1%") == parse_noise("0.01") == 0.01
    with pytest.raises(codec.InputError, match="such as 1%"):
        parse_noise(text)
