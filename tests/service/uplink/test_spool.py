import errno
import os
import shutil

import numpy as np
import pytest

from support.daemons import archived, counts, joined, notes
from support.pipeline import Pole, client_of, store_all, stream_of, unpack_all
from todpack import codec
from todpack.codec._container.records import Kind, pack_note, peek, split
from todpack.codec._frames import encode_frame
from todpack.service import ServiceError
from todpack.service._protocol.ingest_client import IngestClient

pytestmark = pytest.mark.usefixtures("quick_disk")


def delivered(pole, folder):
    store_all(folder / "archive", unpack_all(pole.pack().content()))
    return folder / "archive"


def flip(path, offset):
    content = bytearray(path.read_bytes())
    content[offset] ^= 0x10
    path.write_bytes(content)


def frames(content):
    return [bytes(record) for record in split(content) if peek(record)[0] is Kind.FRAME]


@pytest.mark.parametrize("choice", [{}, {"lossless": True}, {"max_noise": 0.01}])
@pytest.mark.parametrize("step", [37, 5000])
def test_frames_are_those_of_the_codec_however_the_blocks_were_cut(tmp_path, choice, step):
    data = np.random.default_rng(0).standard_normal((530, 900)).astype("f4")
    pole = Pole(tmp_path, codec.Settings(frame_samples=256, **choice), 1 << 20)
    content = pole.drain(client_of(data, step)).pack().content()
    encoder = codec.Encoder(unpack_all(content)[0].stream, frame_samples=256, **choice)
    assert frames(content) == frames(encoder.encode(data) + encoder.finish())


def test_acknowledged_samples_wait_for_a_full_frame_across_a_restart(tmp_path):
    data = counts(2, 32)
    client = client_of(data[:, :10], 5)
    assert not Pole(tmp_path).drain(client).pack(flush=False).content()
    client.add(10, 22, [data[:, 10:].tobytes()])
    pole = Pole(tmp_path).drain(client)
    assert [block.data.shape[1] for block in archived(delivered(pole, tmp_path))] == [16, 16]


def test_a_journal_cut_anywhere_in_its_last_record_keeps_the_others(tmp_path):
    data = counts(2, 12)
    Pole(tmp_path / "spool", segment_size=1 << 20).drain(client_of(data, 4))
    [file] = (tmp_path / "spool/journal").iterdir()
    whole = file.read_bytes()
    for cut in range(1, len(list(split(whole))[-1])):
        spool = shutil.copytree(tmp_path / "spool", tmp_path / str(cut))
        (spool / "journal" / file.name).write_bytes(whole[:-cut])
        pole = Pole(spool)
        assert pole.spool.journal.next_sequence("session-1") == 2
        assert not pole.spool.aside.exists()
    np.testing.assert_array_equal(joined(delivered(pole.drain(client_of(data, 4)), tmp_path)), data)


@pytest.mark.parametrize("record", range(7))
def test_damage_in_the_journal_costs_only_its_own_block(tmp_path, record):
    data = counts(2, 12)
    Pole(tmp_path, segment_size=1 << 20).drain(client_of(data, 4))
    [file] = (tmp_path / "journal").iterdir()
    flip(file, sum(map(len, list(split(file.read_bytes()))[:record])) + 20)
    archive = delivered(Pole(tmp_path), tmp_path)
    lost = slice(4 * (record - 4), 4 * (record - 3)) if record >= 4 else slice(0)
    np.testing.assert_array_equal(joined(archive), np.delete(data, lost, axis=1))
    assert "damaged" in [note["kind"] for note in notes(archive)]
    assert len(list((tmp_path / "damaged").iterdir())) == 1


def test_a_journal_that_rots_under_a_running_uplink_is_never_packed(tmp_path):
    data = counts(2, 12)
    pole = Pole(tmp_path, segment_size=1 << 20).drain(client_of(data, 4))
    [file] = (tmp_path / "journal").iterdir()
    flip(file, -6)
    with pytest.raises(ServiceError, match=r"checksum.*start the uplink again"):
        pole.pack()
    np.testing.assert_array_equal(joined(delivered(Pole(tmp_path), tmp_path)), data[:, :8])


@pytest.mark.parametrize(("zeros", "is_damage"), [(40, False), (4, False), (2, True)])
def test_a_last_block_that_ends_in_zeros_is_torn_and_not_damaged(tmp_path, zeros, is_damage):
    Pole(tmp_path).drain(client_of(counts(2, 16), 8))
    [file] = (tmp_path / "journal").iterdir()
    file.write_bytes(file.read_bytes()[:-zeros] + bytes(zeros))
    assert Pole(tmp_path).spool.journal.next_sequence("session-1") == 1
    assert (tmp_path / "damaged").exists() == is_damage


def test_a_torn_outbox_is_cut_back(tmp_path):
    data = counts(2, 40)
    Pole(tmp_path, segment_size=1 << 20).drain(client_of(data, 8)).pack(flush=False)
    [file] = (tmp_path / "outbox").iterdir()
    file.write_bytes(file.read_bytes() + file.read_bytes()[:-30])
    archive = delivered(Pole(tmp_path), tmp_path)
    np.testing.assert_array_equal(joined(archive), data)
    assert not (archive / ".damaged").exists()


@pytest.mark.parametrize(
    "harm", [lambda path: flip(path, 30), os.unlink, lambda p: os.truncate(p, 9)]
)
def test_a_damaged_or_lost_state_loses_nothing(tmp_path, harm):
    data = counts(2, 200)
    Pole(tmp_path).drain(client_of(data, 8)).pack(flush=False)
    harm(tmp_path / "state")
    np.testing.assert_array_equal(joined(delivered(Pole(tmp_path), tmp_path)), data)


def test_a_spool_of_a_later_version_is_left_alone(tmp_path):
    (tmp_path / "state").write_bytes(pack_note({"layout": 3}))
    with pytest.raises(ServiceError, match="upgrade todpack"):
        Pole(tmp_path)


def test_a_segment_that_vanishes_does_not_hold_up_the_rest(tmp_path):
    data = counts(2, 400)
    pole = Pole(tmp_path).drain(client_of(data, 50)).pack()
    sorted((tmp_path / "outbox").iterdir())[1].unlink()
    blocks = list(archived(delivered(pole, tmp_path)))
    assert 10 < len(blocks) < 25
    np.testing.assert_array_equal(blocks[-1].data, data[:, -16:])


def test_a_wiped_spool_starts_a_new_run_where_the_producer_is(tmp_path):
    data = counts(2, 60)
    client = client_of(data[:, :30], 10)
    delivered(Pole(tmp_path / "first").drain(client), tmp_path)
    client.add(30, 30, [data[:, 30:].tobytes()])
    archive = delivered(Pole(tmp_path / "second").drain(client), tmp_path)
    np.testing.assert_array_equal(joined(archive), data)
    assert len({block.stream.run for block in archived(archive)}) == 2


def test_the_same_samples_from_a_restarted_producer_are_no_duplicate(tmp_path):
    data = counts(2, 20)
    pole = Pole(tmp_path).drain(client_of(data, 10)).drain(client_of(data, 10, "session-2"))
    archive = delivered(pole, tmp_path)
    np.testing.assert_array_equal(joined(archive), np.hstack([data, data]))
    assert [(note["kind"], note["samples"]) for note in notes(archive)] == [("overlap", 20)]


def test_gaps_and_overlaps_keep_every_sample_at_its_time(tmp_path):
    data = counts(2, 10)
    client, positions = IngestClient("session-1", stream_of(data)), [0, 25, 30, -5]
    for position in positions:
        client.add(position, 10, [data.tobytes()])
    archive = delivered(Pole(tmp_path).drain(client), tmp_path)
    starts = [block.times[0] for block in archived(archive)]
    np.testing.assert_allclose(starts, 1e9 + np.array(positions) / 100, rtol=0, atol=1e-6)
    assert [note["kind"] for note in notes(archive)] == ["gap", "overlap", "overlap"]


def test_a_failed_write_leaves_the_spool_as_it_was(tmp_path, monkeypatch):
    def failing(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    data = counts(2, 64)
    pole = Pole(tmp_path).drain(client_of(data, 8))
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", failing)
        with pytest.raises(OSError, match="No space"):
            pole.pack()
    assert not pole.content()
    np.testing.assert_array_equal(joined(delivered(pole, tmp_path)), data)


def test_samples_that_trip_the_codec_travel_exactly(tmp_path, monkeypatch):
    def fragile(rows, settings, *more, **named):
        assert settings.lossless
        return encode_frame(rows, settings, *more, **named)

    monkeypatch.setattr("todpack.codec._encoder.encode_frame", fragile)
    data = counts(2, 64)
    pole = Pole(tmp_path, codec.Settings()).drain(client_of(data, 8))
    np.testing.assert_array_equal(joined(delivered(pole, tmp_path)), data)


@pytest.mark.parametrize(
    ("stamp", "sequence"),
    [
        ("99999999T999999.999999Z", 0),
        ("99991231T235959.999999Z", 0),
        ("20270101T000000.000000Z", 2**62),
    ],
)
def test_a_state_with_an_impossible_run_is_taken_as_lost(tmp_path, stamp, sequence):
    mark = {"name": "w1", "session": "session-1", "source_id": 0, "sequence": sequence}
    marks = {f"{stamp}-00000000": mark}
    (tmp_path / "state").write_bytes(pack_note({"layout": 1, "id": "0" * 8, "marks": marks}))
    data = counts(2, 20)
    archive = delivered(Pole(tmp_path).drain(client_of(data, 10)), tmp_path)
    np.testing.assert_array_equal(joined(archive), data)


def test_a_restart_believes_the_disk_and_not_the_page_cache(tmp_path, monkeypatch):
    data = counts(2, 16)
    Pole(tmp_path, segment_size=1 << 20).drain(client_of(data, 8))
    [file] = (tmp_path / "journal").iterdir()
    # The last block's fsync failed, so its end is in the cache alone.
    on_disk = file.stat().st_size - 9
    monkeypatch.setattr(os, "posix_fadvise", lambda *_: os.truncate(file, on_disk), raising=False)
    [run] = Pole(tmp_path).spool.journal.runs.values()
    assert run.pending == 8
