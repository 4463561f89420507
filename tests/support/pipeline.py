"""The service's parts joined without sockets, so that a test decides the fate of each message."""

from pathlib import Path

import numpy as np

from support import disk
from todpack.codec import Settings, Stream
from todpack.service._daemon.counters import Counters
from todpack.service._ground.archive_writer import ArchiveWriter
from todpack.service._protocol.ingest_client import IngestClient
from todpack.service._protocol.ingest_server import IngestServer
from todpack.service._protocol.span_parser import SpanParser
from todpack.service._uplink.compressor import Compressor
from todpack.service._uplink.pickup import Pickup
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
        self.outbox = self.spool.lanes[""].outbox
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

    def pickup(self, folder):
        return Pickup(self.spool, folder, ".sem", 0, list(self.spool.lanes.values()))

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


class Disk(disk.Disk):
    """Stands in for os.fsync, and cuts the power after so many calls."""

    def __init__(self, root, cut_after=None):
        super().__init__(root)
        self.syncs, self._cut_after = 0, cut_after

    def fsync(self, descriptor):
        path = Path(f"/proc/self/fd/{descriptor}")
        if not path.readlink().is_relative_to(self.root.resolve()):
            return
        if self.syncs == self._cut_after:
            raise PowerCut
        self.syncs += 1
        self.sync(path)
