"""The service's parts joined without sockets, so that a test decides the fate of each message."""

import os
import shutil
import stat
from pathlib import Path

import numpy as np

from todpack.codec import Settings, Stream
from todpack.service._daemon.counters import Counters
from todpack.service._ground.archive_writer import ArchiveWriter
from todpack.service._protocol.ingest_client import IngestClient
from todpack.service._protocol.ingest_server import IngestServer
from todpack.service._protocol.span_parser import SpanParser
from todpack.service._uplink.compressor import Compressor
from todpack.service._uplink.spool import Spool

EXACT = Settings(lossless=True, frame_samples=16)


def stream_of(data, name="w1", **more):
    return Stream(len(data), data.dtype.name, name, rate=100.0, start=1e9, **more)


def client_of(data, step, session="session-1", position=0, stream=None):
    client = IngestClient(session, stream or stream_of(data))
    for offset in range(0, data.shape[1], step):
        block = np.ascontiguousarray(data[:, offset : offset + step])
        client.add(position + offset, block.shape[1], [block.tobytes()])
    return client


class Pole:
    """An uplink without its sockets."""

    def __init__(self, folder, settings=EXACT, segment_size=2000):
        Path(folder).mkdir(exist_ok=True)
        self.spool = Spool(Path(folder), None, segment_size)
        self.outbox = self.spool.outbox
        self.ingest_server = IngestServer(self.spool.journal.next_sequence)
        self.compressor = Compressor(
            self.spool, lambda name: settings, Counters(), 1e12, 1e12, threads=2
        )

    def take(self, *messages):
        for message in messages:
            self.ingest_server.receive(b"producer", message)
        for batch in self.ingest_server.batches:
            self.spool.journal.store(batch)
        return [reply for _, reply in self.ingest_server.end_round(len(self.ingest_server.batches))]

    def drain(self, client):
        now = 1e6
        while client.held_bytes:
            now += 1
            for reply in self.take(*filter(None, [client.next_message(now)])):
                assert reply.type != "refused", reply
                client.receive(reply, now)
        return self

    def pack(self, flush=True):
        self.compressor.work(float("inf"), flush)
        return self

    def content(self):
        data = b""
        while len(data) < self.outbox.end - self.outbox.delivered:
            data += self.outbox.read(self.outbox.delivered + len(data), 1 << 20)
        return data


def unpack_all(content):
    parser = SpanParser()
    return parser.feed(content) + parser.finish()


def store_all(folder, items):
    Path(folder).mkdir(exist_ok=True)
    archive = ArchiveWriter(Path(folder))
    for item in items:
        archive.store(item)
    archive.close()
    return archive


class PowerCut(BaseException):
    pass


class Disk:
    """Stands in for os.fsync. It knows what would be left of a folder if the power failed now."""

    def __init__(self, root, cut_after=None):
        self.syncs = 0
        self._root, self._cut_after = Path(root), cut_after
        self._synced = {}
        # An open file keeps its inode number from being given to another.
        self._held = {}

    def fsync(self, descriptor):
        if self.syncs == self._cut_after:
            raise PowerCut
        self.syncs += 1
        path = Path(f"/proc/self/fd/{descriptor}")
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            content = {child.name: (self._hold(child), child.is_dir()) for child in path.iterdir()}
        else:
            content = path.read_bytes()
        self._synced[self._hold(path)] = content

    def lose_power(self):
        root = self._hold(self._root)
        shutil.rmtree(self._root)
        self._restore(self._root, root)
        for descriptor in self._held.values():
            os.close(descriptor)

    def _hold(self, path):
        inode = path.stat().st_ino
        if inode not in self._held:
            self._held[inode] = os.open(path, os.O_RDONLY)
        return inode

    def _restore(self, folder, inode):
        folder.mkdir()
        for name, (child, is_folder) in self._synced.get(inode, {}).items():
            if is_folder:
                self._restore(folder / name, child)
            else:
                (folder / name).write_bytes(self._synced.get(child, b""))
