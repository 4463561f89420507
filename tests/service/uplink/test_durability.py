"""The spool keeps each sample once, whatever its disk does and whoever tidies it."""

import errno
import os
import shutil
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from support.daemons import counts
from support.pipeline import EXACT, Disk, Pole, PowerCut, client_of, stream_of
from todpack import codec
from todpack.codec._container.records import pack_note
from todpack.service._common.state_files import load_state
from todpack.service._uplink import journal, marks

LOSSY = codec.Settings(frame_samples=16)
needs_linux = pytest.mark.skipif(not Path("/proc/self/io").exists(), reason="needs Linux")


def packed(pole):
    """Straight from the outbox, since the ground would hide a span that comes twice."""
    return codec.Decoder().decode(pole.pack().content())


def assert_once(blocks, name, data):
    mine = [block for block in blocks if block.stream.name == name]
    assert len({block.stream.run for block in mine}) == 1
    np.testing.assert_array_equal(np.hstack([block.data for block in mine]), data)


def run_jobs(pole, count, close=False):
    for job in range(count):
        data, session = counts(1, 2), f"job-{job:06}"
        pole.drain(client_of(data, 2, session, stream=stream_of(data, "jobs"))).pack()
        if close:
            pole.spool.journal.end(session)
    return pole


def bytes_written():
    return int(Path("/proc/self/io").read_text().split()[3])


def test_only_closed_sessions_are_ever_forgotten(tmp_path, monkeypatch, quick_disk):
    monkeypatch.setattr(journal, "_REMEMBERED_CLOSED", 10)
    data = counts(2, 30)
    run_jobs(Pole(tmp_path).drain(client_of(data[:, :20], 10)).pack(), 40, close=True)
    assert len(list((tmp_path / "sessions").iterdir())) <= 11
    # This producer saw none of its acknowledgements.
    assert_once(packed(Pole(tmp_path).drain(client_of(data, 10))), "w1", data)


def test_a_new_run_is_placed_against_a_filed_one(tmp_path, quick_disk):
    data = counts(2, 20)
    run_jobs(Pole(tmp_path).drain(client_of(data, 10)).pack(), 8)
    pole = Pole(tmp_path).drain(client_of(data, 10, "session-2", position=27))
    [run] = pole.spool.journal.runs.values()
    assert [(note["kind"], note["samples"]) for note in run.state.notes] == [("gap", 7)]


@pytest.mark.parametrize("pattern", ["sessions/*", "state"])
def test_sessions_that_are_lost_to_damage_are_set_aside(tmp_path, quick_disk, pattern):
    run_jobs(Pole(tmp_path), 6)
    [file] = tmp_path.glob(pattern)
    file.write_bytes(b"rot")
    restarted = Pole(tmp_path).spool.journal
    known = [restarted.next_sequence(session) for session in ("job-000000", "job-000005")]
    assert sorted(known) == [0, 1]
    assert [path.read_bytes() for path in (tmp_path / "damaged").iterdir()] == [b"rot"]


@needs_linux
def test_a_commit_costs_the_same_after_a_full_state_of_release_1(tmp_path, quick_disk):
    old = {
        f"20260101T000000.{job:06}Z-00000000": {
            "name": "jobs",
            "session": f"old-{job:06}",
            "source_id": 0,
            "sequence": job + 1,
        }
        for job in range(1000)
    }
    (tmp_path / "state").write_bytes(pack_note({"layout": 1, "id": "0" * 8, "marks": old}) * 2)
    pole, data = run_jobs(Pole(tmp_path), 20), counts(1, 1)
    for job in range(20):  # Runs that wait in the journal cost nothing either.
        pole.drain(client_of(data, 1, f"waiting-{job}", stream=stream_of(data, f"hk{job}")))
    pole.drain(client_of(data, 1)).spool.journal.end("session-1")
    before = bytes_written()
    assert pole.pack(flush=False).spool.journal.next_sequence("session-1") == 1
    assert 500 < bytes_written() - before < 5000
    assert len(load_state(tmp_path / "state")["marks"]) == 5
    restarted = Pole(tmp_path).spool.journal
    assert [restarted.next_sequence(f"old-{job:06}") for job in range(1000)] == [*range(1, 1001)]


class FailingDisk(Disk):
    """Some syncs fail, having synced or not. So does the first cut or deletion after each."""

    def __init__(self, root, failing, is_synced, cut_after):
        super().__init__(root, cut_after)
        self._failing, self._is_synced, self._is_sick = failing, is_synced, False

    def fsync(self, descriptor):
        fails = self.syncs in self._failing
        if self._is_synced or not fails:
            super().fsync(descriptor)
        else:
            self.syncs += 1
        if fails:
            self._is_sick = True
            raise OSError(errno.EIO, "Input/output error")

    def flaky(self, function):
        def call(*arguments, **options):
            if self._is_sick:
                self._is_sick = False
                raise OSError(errno.EIO, "Input/output error")
            return function(*arguments, **options)

        return call


DATA = {"a": counts(2, 48, 1, "float32"), "b": counts(1, 32, 2, "float32")}


def two_clients():
    return [
        client_of(data, 16, f"session-{name}", stream=stream_of(data, name))
        for name, data in DATA.items()
    ]


def carry_on(pole, clients, now=0):
    """As the daemon does: what fails is not acknowledged, and is tried again."""
    server = pole.ingest_server
    for turn in range(now, now + 50):
        stored = 0
        with suppress(OSError):
            for message in filter(None, [client.next_message(turn) for client in clients]):
                server.receive(b"producer", message)
        with suppress(OSError):
            for batch in server.batches:
                pole.spool.journal.store(batch)
                stored += 1
        for _, reply in server.end_round(stored, "disk" if stored < len(server.batches) else None):
            for client in clients:
                client.receive(reply, turn)
        with suppress(OSError):
            pole.pack()
            if not any(client.held_bytes for client in clients):
                return pole
    pytest.fail("no progress")


@needs_linux
@pytest.mark.parametrize(
    ("settings", "failures", "is_synced", "cut_later"),
    [(LOSSY, 1, True, None), (EXACT, 3, False, None), (EXACT, 1, True, 1), (EXACT, 2, False, 4)],
)
def test_any_sync_may_fail_and_the_power_after_it(
    tmp_path, monkeypatch, settings, failures, is_synced, cut_later
):
    def outcome(failing, cut_after=None):
        folder = tmp_path / f"{failing}"
        folder.mkdir()
        disk, clients = FailingDisk(folder, failing, is_synced, cut_after), two_clients()
        with monkeypatch.context() as patch, suppress(PowerCut):
            patch.setattr(os, "fsync", disk.fsync)
            patch.setattr(os, "truncate", disk.flaky(os.truncate))
            patch.setattr(Path, "unlink", disk.flaky(Path.unlink))
            carry_on(Pole(folder, settings), clients)
        disk.lose_power()
        return packed(carry_on(Pole(folder, settings), clients, now=100)), disk.syncs

    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    monkeypatch.setattr(marks, "_MOST_RECENT", 1)
    _, syncs = outcome(())
    assert syncs > 40
    for first in range(syncs):
        cut_after = cut_later and first + failures - 1 + cut_later
        blocks, _ = outcome(range(first, first + failures), cut_after)
        for name, data in DATA.items():
            mine = [block for block in blocks if block.stream.name == name]
            assert len({block.stream.run for block in mine}) == 1, first
            error = np.hstack([block.data for block in mine]) - data
            assert error.std() <= (0 if settings.lossless else 0.3 * data.std()), first
        assert not (tmp_path / f"{range(first, first + failures)}" / "damaged").exists()


@needs_linux
def test_short_writes_leave_no_trace(tmp_path, quick_disk):
    import resource

    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    Pole(tmp_path / "warm").drain(two_clients()[0]).pack()
    for limit in range(100, 2000, 100):
        pole, clients = Pole(tmp_path / str(limit), segment_size=1 << 20), two_clients()
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, usual[1]))
        try:
            with suppress(pytest.fail.Exception):
                carry_on(pole, clients)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, usual)
        carry_on(pole, clients, now=100)
        for name, data in DATA.items():
            assert_once(packed(Pole(tmp_path / str(limit))), name, data)


def test_empty_folders_may_be_pruned_at_any_time(tmp_path, quick_disk):
    data, blocks = counts(2, 96), []
    client, pole = client_of(data[:, :0], 16), Pole(tmp_path)
    for position in range(0, 96, 16):
        for folder in filter(Path.is_dir, tmp_path.iterdir()):
            with suppress(OSError):
                folder.rmdir()
        if position == 48:
            pole = Pole(tmp_path)
        client.add(position, 16, [data[:, position : position + 16].tobytes()])
        blocks += packed(carry_on(pole, [client], now=10 * position))
        pole.outbox.free(pole.outbox.end)
    assert_once(blocks, "w1", data)


def test_stray_files_are_left_alone(tmp_path, quick_disk):
    data = counts(2, 40)
    run_jobs(Pole(tmp_path), 6).drain(client_of(data, 8)).pack(flush=False)
    strays = []
    for path in list(tmp_path.rglob("*")):
        if path.is_file():
            for name in (f"._{path.name}", f"{path.name}~", f"{path.stem} copy{path.suffix}"):
                strays.append(shutil.copy(path, path.with_name(name)))
        else:
            (path / ".DS_Store").write_bytes(b"\0")
            for name in ("old.raw", "old.tpk", ".old.draft"):
                (path / name).mkdir()
    assert_once(packed(Pole(tmp_path)), "w1", data)
    assert all(path.exists() for path in strays)
    assert not (tmp_path / "damaged").exists()


def test_a_disk_that_takes_nothing_does_not_stop_the_start(tmp_path, monkeypatch, quick_disk):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    data = counts(2, 40)
    waiting = Pole(tmp_path).drain(client_of(data, 8)).pack(flush=False).content()
    for path in [*(tmp_path / "journal").iterdir(), max((tmp_path / "outbox").iterdir())]:
        path.write_bytes(path.read_bytes() + b"no record at all, but damage")
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        pole = Pole(tmp_path)
        assert pole.content() == waiting != b""
    assert_once(packed(pole), "w1", data)


def test_the_backlog_of_a_compile_holds_nobody_back_until_it_grows(tmp_path, quick_disk):
    data = counts(2, 400)
    pole = Pole(tmp_path).drain(client_of(data[:, :200], 100))
    assert pole.compressor.is_behind
    pole.compressor.excuse_backlog()
    assert not pole.compressor.is_behind
    assert pole.pack().drain(client_of(data[:, :300], 100)).compressor.is_behind
