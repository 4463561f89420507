"""Samples that the ground moves to other rows or another run decode as they would have."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from support.daemons import archive_files, archived, joined, notes
from support.pipeline import Pole, client_of, store_all, unpack_all
from todpack import codec, formats
from todpack.codec.internal import Kind, decode_frame, peek, read_header, split
from todpack.service._ground.archive_writer import ArchiveWriter

pytestmark = pytest.mark.usefixtures("quick_disk")

CODECS = {
    "default": {},
    "plain": {"plain": True},
    "budget": {"max_noise": 0.01},
    "exact": {"lossless": True},
}
# Release 1.0's Encoder wrote this, with its MAX_ROWS lowered to 4: a stream of each codec, with
# three spans of 12 detectors. The samples are small integers, as below, so that they are dithered.
VERSION_1 = Path(__file__).with_name("version_1_frames.tpk")


@pytest.fixture(scope="module", params=[(name, v) for name in CODECS for v in (1, 2)], ids=str)
def spans(request, tmp_path_factory):
    """Three spans of three frames."""
    name, version = request.param
    if version == 1:
        spans = [span for span in unpack_all(VERSION_1.read_bytes()) if span.stream.name == name]
    else:
        data = np.rint(4 * np.random.default_rng(0).normal(size=(1030, 768))).astype("i4")
        settings = codec.Settings(frame_samples=256, **CODECS[name])
        pole = Pole(tmp_path_factory.mktemp("spool"), settings)
        spans = unpack_all(pole.drain(client_of(data, 768)).pack().content())
    assert [[header.version for header, _ in span.frames] for span in spans] == [[version] * 3] * 3
    return spans


def values(*spans):
    return np.hstack([np.vstack([decode_frame(f) for _, f in span.frames]) for span in spans])


def without(span, index):
    """What is left of the span, and the rows that it still has."""
    frames = span.frames[:index] + span.frames[index + 1 :]
    rows = [row for head, _ in frames for row in range(head.first, head.first + head.count)]
    return replace(span, frames=frames), rows


@pytest.mark.parametrize("lost", range(3))
def test_survivors_keep_their_values_and_a_sound_copy_heals(tmp_path, spans, lost):
    rest, rows = without(spans[1], lost)
    archive = store_all(tmp_path, [spans[0], rest, spans[2], rest])
    _, middle, _ = archived(tmp_path, finished=True)
    assert ([int(name) for name in middle.names], archive.holes) == (rows, set())
    np.testing.assert_array_equal(middle.data, values(spans[1])[rows])
    partial = archive_files(tmp_path)[1]
    np.testing.assert_array_equal(formats.Archive(partial)[:], middle.data)
    records = (record for record in split(partial.read_bytes()) if peek(record)[0] is Kind.FRAME)
    assert all(head.version > 1 or head.label == "lossless" for head in map(read_header, records))
    store_all(tmp_path, spans)
    np.testing.assert_array_equal(joined(tmp_path), values(*spans))


@pytest.mark.parametrize("lost", [None, 0])
def test_a_span_that_is_only_partly_new_keeps_its_values(tmp_path, spans, lost):
    stream = spans[0].stream
    encoder = codec.Encoder(stream, lossless=True)
    head = unpack_all(encoder.encode(np.zeros((stream.detectors, 10), "i4")) + encoder.finish())
    first, rows = (spans[0], slice(None)) if lost is None else without(spans[0], lost)
    archive = store_all(tmp_path, [*head, first, spans[1]])
    [own] = [block for block in archived(tmp_path) if block.stream.run != stream.run]
    np.testing.assert_array_equal(own.data, values(spans[0])[rows])
    assert "overlap" in [note["kind"] for note in notes(tmp_path)]
    assert not archive.holes


def test_spans_that_are_shuffled_repeated_and_torn_keep_their_values(tmp_path, spans):
    archive = ArchiveWriter(tmp_path)
    for index in (2, 0, 2, 1):
        archive.store(spans[index])
    torn = archive_files(tmp_path)[0]
    torn.write_bytes(torn.read_bytes()[:-9])
    assert store_all(tmp_path, spans).duplicates == 2
    np.testing.assert_array_equal(joined(tmp_path), values(*spans))


def test_a_span_that_is_lost_next_to_a_damaged_one_is_a_hole(tmp_path, spans):
    archive = store_all(tmp_path, [spans[0], without(spans[2], 0)[0]])
    assert [position for _, _, position in archive.holes] == [512]
    archive.store(without(spans[1], 0)[0])
    assert not archive.holes
