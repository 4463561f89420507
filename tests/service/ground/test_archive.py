import os
import random
import shutil
from dataclasses import replace

import numpy as np
import pytest

from support.daemons import archive_files, archived, counts, joined, notes
from support.pipeline import Disk, Pole, client_of, store_all, stream_of, unpack_all
from todpack import codec, formats
from todpack.codec._container.records import Kind, peek, split
from todpack.formats.internal import folder_name
from todpack.service._archive.archive_file import repair
from todpack.service._ground.archive_writer import ArchiveWriter
from todpack.service._protocol.link_messages import LinkChunk
from todpack.service._protocol.link_receiver import LinkReceiver
from todpack.service._protocol.link_sender import LinkSender
from todpack.service._protocol.span_parser import SpanParser

pytestmark = pytest.mark.usefixtures("quick_disk")


def outbox(folder, data, **description):
    client = client_of(data, 50, stream=stream_of(data, **description))
    return Pole(folder / "spool").drain(client).pack().content()


def with_damaged_frame(content, index):
    records = [bytearray(record) for record in split(content)]
    frame = [record for record in records if peek(record)[0] is Kind.FRAME][index]
    frame[len(frame) // 2] ^= 1
    return b"".join(records)


@pytest.mark.parametrize("seed", range(5))
def test_spans_that_come_late_twice_or_shuffled_are_stored_once_in_order(tmp_path, seed):
    data = counts(2, 320)
    spans = 2 * unpack_all(outbox(tmp_path, data))
    random.Random(seed).shuffle(spans)
    store_all(tmp_path / "archive", spans[:15])
    store_all(tmp_path / "archive", spans[15:])
    np.testing.assert_array_equal(joined(tmp_path / "archive"), data)
    np.testing.assert_array_equal(formats.Archive(tmp_path / "archive")[:], data)


def test_a_hole_is_known_until_it_is_filled_and_readers_go_on(tmp_path):
    data = counts(2, 64)
    spans, archive = unpack_all(outbox(tmp_path, data)), ArchiveWriter(tmp_path / "archive")
    for index, holes in [(0, 0), (3, 1), (1, 1), (2, 0)]:
        archive.store(spans[index])
        assert len(archive.holes) == holes
        np.testing.assert_array_equal(formats.Archive(archive.folder)[:, :16], data[:, :16])


def test_where_the_bytes_are_cut_does_not_matter(tmp_path):
    content = with_damaged_frame(outbox(tmp_path, counts(2, 64)), 1)
    parser = SpanParser()
    items = [item for byte in content for item in parser.feed(bytes([byte]))]
    assert items == unpack_all(content)
    assert parser.settled == len(content)


def test_a_flipped_bit_anywhere_costs_one_span_at_most_and_is_set_aside(tmp_path):
    content = outbox(tmp_path, counts(1, 48))
    sound = [span.frames for span in unpack_all(content)]
    for offset in range(len(content)):
        flipped = bytearray(content)
        flipped[offset] ^= 1 << offset % 8
        items = unpack_all(bytes(flipped))
        survivors = [item.frames for item in items if hasattr(item, "frames")]
        assert len(items) > len(survivors) >= 2
        assert all(frames in sound for frames in survivors)


def test_the_frames_around_a_damaged_one_arrive_and_a_sound_copy_heals(tmp_path):
    data, archive = counts(1100, 48), tmp_path / "archive"
    content = outbox(tmp_path, data)
    for _ in range(2):
        store_all(archive, unpack_all(with_damaged_frame(content, 4)))
    first, middle, last = archived(archive, finished=True)
    rows = [int(name) for name in middle.names]
    assert (rows[0], rows[-1]) == (0, 1099)
    assert 1100 - 512 <= len(rows) < 1100
    np.testing.assert_array_equal(middle.data, data[rows, 16:32])
    np.testing.assert_array_equal([first.data, last.data], [data[:, :16], data[:, 32:]])
    assert {note["kind"] for note in notes(archive)} == {"damaged"}
    store_all(archive, unpack_all(content))
    np.testing.assert_array_equal(joined(archive), data)


def test_a_file_torn_anywhere_is_ended_at_its_last_whole_span(tmp_path):
    data = counts(600, 48)
    spans, archive = unpack_all(outbox(tmp_path, data)), ArchiveWriter(tmp_path / "archive")
    for span in spans:
        archive.store(span)
    sizes = [len(record) for _, record in spans[-1].frames]
    for cut in (1, 5, sizes[-1] - 1, sizes[-1], sizes[-1] + 9, sum(sizes) - 3):
        copy = shutil.copytree(archive.folder, tmp_path / str(cut))
        [file] = archive_files(copy)
        file.write_bytes(file.read_bytes()[:-cut])
        ArchiveWriter(copy)
        np.testing.assert_array_equal(codec.decompress(file.read_bytes()), data[:, :32])
        assert store_all(copy, spans).duplicates == 2
        np.testing.assert_array_equal(joined(copy), data)


def test_a_span_that_is_only_partly_new_is_kept_as_an_overlap(tmp_path):
    data = counts(2, 48)
    Pole(tmp_path / "spool").drain(client_of(data, 48))
    shutil.copytree(tmp_path / "spool", tmp_path / "backup")
    first = unpack_all(Pole(tmp_path / "spool").pack().content())[:1]
    longer = codec.Settings(lossless=True, frame_samples=24)
    restored = unpack_all(Pole(tmp_path / "backup", longer).pack().content())
    store_all(tmp_path / "archive", first + restored + restored)
    places = sorted(
        (block.position, block.data.shape[1]) for block in archived(tmp_path / "archive")
    )
    assert places == [(0, 16), (0, 24), (24, 24)]
    assert [note["kind"] for note in notes(tmp_path / "archive")] == ["overlap"]


def test_finished_files_may_be_moved_away(tmp_path):
    spans = unpack_all(outbox(tmp_path, counts(2, 48)))
    archive = ArchiveWriter(tmp_path / "archive")
    archive.store(spans[0])
    archive.close()
    shutil.rmtree(archive.folder / "w1")
    archive.store(spans[1])
    assert [block.position for block in archived(archive.folder)] == [16]


NAMES = ["../../out", "/etc/x", "..", ".", ".open", "a/b", "a_b", "a\\b", "é" * 200, "-rf", "*"]


@pytest.mark.parametrize("name", NAMES)
def test_a_name_cannot_leave_the_archive(tmp_path, name):
    data = counts(1, 16)
    archive = store_all(tmp_path / "archive", unpack_all(outbox(tmp_path, data, name=name))).folder
    assert [path.name for path in sorted(tmp_path.iterdir())] == ["archive", "spool"]
    np.testing.assert_array_equal(formats.Archive(archive, stream=name)[:], data)


def test_names_do_not_share_a_folder():
    assert len({folder_name(name) for name in NAMES + list(map(folder_name, NAMES[:2]))}) == 13


@pytest.mark.parametrize(
    "fields",
    [{"run": "../../out"}, {"run": "20270101T000000.000000Z-00000000", "name": "\ud800"}],
)
def test_a_stream_that_no_uplink_named_is_set_aside(tmp_path, fields):
    data = counts(1, 16)
    encoder = codec.Encoder(replace(stream_of(data), **fields), lossless=True)
    archive = store_all(tmp_path / "archive", unpack_all(encoder.encode(data) + encoder.finish()))
    assert archive.damaged
    assert not list(tmp_path.rglob("*.tpk"))


def test_a_damaged_description_costs_no_samples_if_the_run_goes_on(tmp_path):
    data = counts(600, 32)
    content = bytearray(outbox(tmp_path, data))
    content[30] ^= 1
    archive = store_all(tmp_path / "archive", unpack_all(bytes(content)))
    np.testing.assert_array_equal(joined(archive.folder), data)
    assert archive.damaged == 1


def test_damage_at_the_very_end_of_the_outbox_does_not_hold_up_its_span(tmp_path):
    content = outbox(tmp_path, counts(1, 16))[:-20] + bytes(20)
    probe = LinkSender("session-1", 0, 1).next_probe(0, len(content))
    receiver = LinkReceiver(probe)
    assert not receiver.receive(LinkChunk(type="chunk", session="session-1", offset=0), content)
    span, debris = receiver.receive(probe, b"")
    receiver.commit()
    assert (span.stop, len(debris.data), receiver.ack().stored) == (16, 27, len(content))


def test_a_file_that_a_repair_removes_stays_removed(tmp_path, monkeypatch):
    (path := tmp_path / "disk/a.tpk").parent.mkdir()
    path.write_bytes(stream_of(counts(2, 5)).to_record())
    disk = Disk(path.parent)
    disk.sync(path), disk.sync(path.parent)
    monkeypatch.setattr(os, "fsync", disk.fsync)
    repair(path, aside=None)
    disk.lose_power()
    assert not path.exists()
