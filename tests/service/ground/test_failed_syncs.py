"""Whichever sync fails, what the archive then accepts is durable, and is there once."""

import errno
import os
from dataclasses import replace
from pathlib import Path

import pytest

from support.daemons import archive_files, counts
from support.pipeline import Disk, Pole, client_of, unpack_all
from todpack.codec import Settings
from todpack.codec.internal import Kind, peek, split
from todpack.service._ground.archive_writer import ArchiveWriter

pytestmark = pytest.mark.skipif(not Path("/proc/self/fd").is_dir(), reason="needs Linux")


def contents(folder):
    records = (record for path in archive_files(folder) for record in split(path.read_bytes()))
    return [bytes(record) for record in records if peek(record)[0] is Kind.FRAME]


def deliver(folder, spans, monkeypatch, failing, restarts):
    """A span that fails comes again after the next, as from another drop file. The power is cut
    as soon as it is accepted. Returns the accepted spans, and whether any sync failed."""
    folder.mkdir()
    disk, failed = Disk(folder), []

    def fsync(descriptor):
        if disk.syncs == failing and not failed:
            failed.append(True)
            raise OSError(errno.EIO, "Input/output error")
        disk.fsync(descriptor)

    archive, accepted, queue = ArchiveWriter(folder), [], list(spans)
    monkeypatch.setattr(os, "fsync", fsync)
    while queue:
        span = queue.pop(0)
        try:
            archive.store(span)
            accepted.append(span)
        except OSError:
            queue = [*queue[: not restarts], span]
            archive = ArchiveWriter(folder) if restarts else archive
    disk.lose_power()
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    ArchiveWriter(folder)
    return accepted, bool(failed)


@pytest.mark.parametrize(("choice", "restarts"), [({"lossless": True}, True), ({"bits": 3}, False)])
def test_any_one_sync_may_fail(tmp_path, monkeypatch, quick_disk, choice, restarts):
    pole = Pole(tmp_path / "spool", Settings(frame_samples=16, **choice))
    spans = unpack_all(pole.drain(client_of(counts(520, 80), 80)).pack().content())
    damaged = replace(spans[3], frames=spans[3].frames[1:])
    order = [spans[0], spans[2], spans[1], damaged, spans[4], spans[3]]
    for failing in range(100):
        folder = tmp_path / str(failing)
        accepted, failed = deliver(folder, order, monkeypatch, failing, restarts)
        undisturbed = ArchiveWriter(tmp_path / f"{failing}-undisturbed")
        for span in accepted:
            undisturbed.store(span)
        assert contents(folder) == contents(undisturbed.folder)
        if not failed:
            break
    assert 20 < failing < 99
