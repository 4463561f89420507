"""Fuzzes the parsers of messages, spools and archives. Checksums are repaired after mutation.

python benchmarks/fuzz_service.py [--seconds 600] [--seed 0] [TARGET...]

Anything but a TodpackError is a finding, and so are a hang and a large allocation.
"""

import argparse
import json
import logging
import os
import random
import re
import resource
import shutil
import signal
import sys
import tempfile
import time
import traceback
import zlib
from collections import Counter
from contextlib import suppress
from pathlib import Path
from unittest import mock

import zmq
from pydantic import ValidationError

os.environ.setdefault("NUMBA_BOUNDSCHECK", "1")
sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.daemons import counts
from support.pipeline import Pole, stream_of, unpack_all
from todpack.codec import Settings, TodpackError, warm_up
from todpack.codec._container.records import (
    HEAD_SIZE,
    Kind,
    pack,
    peek,
    split,
    version_of,
    zstd_compress,
    zstd_decompress,
)
from todpack.service._clients.subscriber import Subscriber
from todpack.service._daemon.counters import Counters, SpanSummary
from todpack.service._ground.archive_writer import ArchiveWriter
from todpack.service._ground.link_server import LinkServer
from todpack.service._ground.publisher import Publisher
from todpack.service._protocol.ingest_client import IngestClient
from todpack.service._protocol.ingest_messages import IngestReply, checksum, to_json
from todpack.service._protocol.link_messages import LinkChunk, pack_message, read_message
from todpack.service._protocol.link_sender import LinkSender

VALUES = [
    *(
        0,
        1,
        -1,
        2,
        16,
        255,
        2**22,
        2**31,
        2**59,
        2**60 - 1,
        1 - 2**60,
        2**62 - 1,
        2**62,
        2**64,
        10**400,
    ),
    *(0.5, 1e308, -1e308, 5e-324, float("nan"), float("inf"), None, True, [], {}, [[]], [1, 2]),
    *("", "..", "/", "a" * 999, "\0", "\ud800", "é", "O", "S4", "f16", ">f2", "?", "i4,i4", "3f4"),
    *("gap", "damaged", "open", "data", "close", "99999999T999999.999999Z-00000000"),
    *("99991231T235959.999999Z-00000000", {"time": "u1"}, {"kind": "gap"}, [{"kind": []}]),
]
KEYS = ["names", "flat", "run", "meta", "units", "start", "channels", "crc32", "packed", "notes"]
HANG_SECONDS, MEMORY_LIMIT = 20, 1 << 30


def mutate_bytes(data, chance):
    data = bytearray(data)
    at = chance.randrange(min(len(data), chance.choice([40, 1 << 30])) + 1)
    match chance.randrange(5):
        case 0:
            del data[at : at + chance.choice([1, 4, 1 << 30])]
        case 1:
            data[at:at] = chance.randbytes(chance.choice([1, 8]))
        case 2:
            data[at : at + 4] = chance.choice(
                [b"\0\0\0\0", b"\xff\xff\xff\xff", b"\xff\xff\xff\x7f"]
            )
        case _:
            data[at : at + 1] = chance.randbytes(1)
    return bytes(data)


def mutate_value(value, chance):
    if isinstance(value, list) and value and chance.random() < 0.8:
        return mutate_list(value, chance, mutate_value)
    if not isinstance(value, dict) or not value or chance.random() < 0.05:
        return chance.choice(VALUES)
    nested = [key for key in value if isinstance(value[key], dict)]
    key = chance.choice([*value, *nested * 5, chance.choice(KEYS)])
    rest = {name: item for name, item in value.items() if name != key}
    if chance.random() < 0.1:
        return (
            {**rest, str(chance.choice(VALUES)): value.get(key)} if chance.random() < 0.5 else rest
        )
    return {**value, key: mutate_value(value.get(key), chance)}


def mutate_json(text, chance):
    with suppress(ValueError):
        if chance.random() < 0.9:
            return json.dumps(mutate_value(json.loads(bytes(text)), chance)).encode()
    return mutate_bytes(text, chance)


def mutate_list(items, chance, mutate_one):
    items = list(items)
    for _ in range(chance.choice([1, 1, 2, 4])):
        if not items:
            break
        at, roll = chance.randrange(len(items)), chance.random()
        if roll < 0.1:
            del items[at]
        elif roll < 0.2:
            items.insert(chance.randrange(len(items)), items[at])
        else:
            items[at] = mutate_one(items[at], chance)
    return items


def mutate_record(record, chance):
    with suppress(TodpackError):
        kind, body = peek(record)[0], record[HEAD_SIZE:-4]
        if (roll := chance.random()) < 0.05:
            return pack(chance.choice(list(Kind)), body)
        if roll < 0.85 and kind is Kind.DESCRIPTION:
            return pack(kind, zstd_compress(mutate_json(zstd_decompress(body, 1 << 20), chance)))
        if roll < 0.85:
            body = (mutate_json if kind is Kind.NOTE else mutate_bytes)(body, chance)
            return pack(kind, body, version=version_of(record))
    return mutate_bytes(record, chance)


def mutate_container(content, chance):
    return b"".join(mutate_list(map(bytes, split(content)), chance, mutate_record))


def mutate_parts(parts, chance):
    if chance.random() < 0.8 or len(parts) == 1:
        return [mutate_json(parts[0], chance), *parts[1:]]
    arrays = mutate_list(parts[1:], chance, mutate_bytes)
    return [re.sub(rb'(?<="crc32":)\d+', b"%d" % checksum(arrays), parts[0]), *arrays]


def mutate_link_message(message, chance):
    header, _, payload = message[4:].partition(b"\n")
    body = mutate_json(header, chance) + b"\n" + payload
    return zlib.crc32(body).to_bytes(4, "little") + body


class Wire:
    """A socket that holds the given messages, and keeps what it is sent."""

    def __init__(self, messages=()):
        self.unread, self.sent = list(messages), []

    def recv_multipart(self, *flags, copy=True):
        if not self.unread:
            raise zmq.Again
        parts = self.unread.pop(0)
        return parts if copy else list(map(zmq.Frame, parts))

    def send_multipart(self, parts, *flags, **options):
        self.sent.append(list(map(bytes, parts[1:])))


class Targets:
    """Each takes sound input, mutates it, and follows it as far as the daemon would."""

    def __init__(self, seeds):
        data = counts(3, 70, dtype="float32")
        stream = stream_of(data, names=("a", "b", "c"), channels={"az": "float32"})
        self.new_client = lambda: self._client(stream, data)
        client, pole = self.new_client(), Pole(seeds / "spool", Settings(frame_samples=16))
        self.requests, self.replies = [], []
        while message := client.next_message(0):
            self.requests.append(list(map(bytes, message)))
            for reply in pole.take(message):
                self.replies.append([to_json(reply)])
                client.receive(reply, 0)
        self.outbox = pole.pack(flush=False).content()
        self.seeds, archive = seeds, ArchiveWriter(seeds / "archive")
        for span in unpack_all(self.outbox)[:2]:
            archive.store(span)
        self.published = self._publish(unpack_all(self.outbox))

    def ingest(self, folder, chance):
        pole = Pole(folder, Settings(frame_samples=16))
        for message in mutate_list(self.requests, chance, mutate_parts):
            list(map(to_json, pole.take(message)))
        self._deliver(Pole(folder, Settings(frame_samples=16)).pack().content(), folder)
        client = self.new_client()
        for [text] in mutate_list(self.replies, chance, mutate_parts):
            with suppress(ValidationError):
                client.receive(IngestReply.model_validate_json(text), 0)
            client.next_message(1)

    def link(self, folder, chance):
        sender = LinkSender("session-1", 0, 1 << 20)
        messages = [pack_message(sender.next_probe(0, len(self.outbox)))]
        for offset in range(0, len(self.outbox), 500):
            chunk = LinkChunk(type="chunk", session="session-1", offset=offset)
            messages.append(pack_message(chunk, self.outbox[offset : offset + 500]))
        messages = mutate_list([*messages, messages[0]], chance, mutate_link_message)
        wire, archive = Wire([b"uplink", message] for message in messages), ArchiveWriter(folder)
        link_server = LinkServer(
            wire, lambda item: (bool(archive.store(item)), None), len, Counters()
        )
        while wire.unread:
            link_server.step(None)
        json.dumps([uplink.model_dump() for uplink in link_server.uplinks().values()])
        for [answer] in wire.sent:
            ack, _ = read_message(mutate_link_message(answer, chance))
            if ack.type == "ack":
                sender.receive(ack, len(self.outbox))
                assert sender.stored <= sender.received <= sender.sent <= len(self.outbox)

    def segment(self, folder, chance):
        self._deliver(mutate_container(self.outbox, chance), folder)

    def spool(self, folder, chance):
        self._harm("spool", folder, chance)
        pole = Pole(folder, Settings(frame_samples=16))
        pole.take(*self.requests)
        pole.take(
            *([part.replace(b"session-1", b"session-2") for part in m] for m in self.requests)
        )
        self._deliver(pole.pack().content(), folder)

    def archive(self, folder, chance):
        self._harm("archive", folder / "archive", chance)
        self._deliver(self.outbox, folder)

    def publish(self, folder, chance):
        wire = Wire(mutate_list(self.published, chance, mutate_parts))
        connection = mock.Mock(socket=wire)
        wire.poll, connection.events = lambda *_: len(wire.unread), lambda: (False, None)
        with mock.patch("todpack.service._clients.subscriber.Connection", return_value=connection):
            subscriber = Subscriber("ipc://none") if wire.unread else None
        while wire.unread:
            with suppress(TodpackError):
                subscriber.receive(0)

    def _client(self, stream, data):
        client = IngestClient("session-1", stream)
        for offset in range(0, 70, 10):
            block = data[:, offset : offset + 10]
            client.add(offset + 5 * (offset > 20), 10, [block.tobytes(), block[0].tobytes()])
        return client

    def _harm(self, seed, folder, chance):
        shutil.copytree(self.seeds / seed, folder, dirs_exist_ok=True)
        files = sorted(path for path in folder.rglob("*") if path.is_file() and path.stat().st_size)
        victim = chance.choice(files)
        victim.write_bytes(mutate_container(victim.read_bytes(), chance))

    def _deliver(self, content, folder):
        archive, counters = ArchiveWriter(folder / "archive"), Counters()
        spans = list(filter(None, map(archive.store, unpack_all(content))))
        archive.close()
        for span in spans:
            summary = SpanSummary(span.stream, span.stop - span.position, span.notes)
            for _, frame in span.frames:
                summary.add(frame)
            counters.add_span(summary)
        "".join(counters.streams).encode()
        self._publish(spans)

    def _publish(self, spans):
        wire = Wire([[b"reader", b'{"todpack":1,"type":"subscribe"}']])
        publisher = Publisher(wire, 1 << 20, len)
        publisher.step()
        for span in spans:
            publisher.offer(span)
        while publisher.step():
            pass
        return wire.sent[1:]


def hang(*_):
    raise RuntimeError("hang")


def main():
    names = ["ingest", "link", "segment", "spool", "archive", "publish"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", default=names, help=" ".join(names))
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--seed", type=int, default=0, help="the first case")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    logging.getLogger("todpack").addHandler(logging.NullHandler())
    os.fsync = lambda descriptor: None
    signal.signal(signal.SIGALRM, hang)
    warm_up()
    cases, findings = Counter(), Counter()
    with tempfile.TemporaryDirectory() as root:
        targets, case = Targets(Path(root)), arguments.seed
        deadline = time.monotonic() + arguments.seconds
        while time.monotonic() < deadline:
            for name in arguments.targets:
                cases[name] += 1
                signal.alarm(HANG_SECONDS)
                try:
                    with tempfile.TemporaryDirectory(dir=root) as folder, suppress(TodpackError):
                        getattr(targets, name)(Path(folder), random.Random(case))
                except Exception as error:
                    place = traceback.extract_tb(error.__traceback__)[-1]
                    findings[key := (name, type(error), place.filename, place.lineno)] += 1
                    if findings[key] == 1:
                        print(f"{name} --seed {case}\n{traceback.format_exc(-4)}", flush=True)
            case += 1
        signal.alarm(0)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    print(f"{dict(cases)}: {len(findings)} findings, peak memory {peak / 1e6:.0f} MB")
    sys.exit(bool(findings) or peak > MEMORY_LIMIT)


if __name__ == "__main__":
    main()
