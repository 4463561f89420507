"""Fuzzes the parsers of messages, spools, kept copies and archives, starting from the frozen ones.

python benchmarks/fuzz_service.py [--seconds 600] [--seed 0] [TARGET...]
"""

import json
import re
import shutil
import zlib
from contextlib import contextmanager, suppress
from functools import partial
from unittest import mock

import zmq
from _fuzzing import fuzz, mutate_bytes, mutate_container, mutate_json, mutate_list
from pydantic import ValidationError

from support import ROOT
from support.daemons import counts
from support.frozen_service import STREAMS, messages
from support.pipeline import client_of, unpack_all
from todpack.codec import TodpackError
from todpack.codec.internal import TooNewError
from todpack.formats.internal import merge_kept
from todpack.service import ServiceError
from todpack.service._clients.subscriber import Subscriber
from todpack.service._daemon.config import GroundConfig, UplinkConfig
from todpack.service._daemon.page.render import render_page
from todpack.service._ground.daemon import Ground
from todpack.service._ground.link_server import LinkServer
from todpack.service._ground.publisher import Publisher
from todpack.service._protocol.ingest_messages import IngestReply, checksum
from todpack.service._protocol.link_messages import read_message
from todpack.service._protocol.link_sender import LinkSender
from todpack.service._protocol.requests import read_request, unsealed_request
from todpack.service._uplink.daemon import Uplink
from todpack.validation.internal import ReceiptAudit

FROZEN = ROOT / "tests/service/frozen/2"
REQUESTS = [
    {"stream": "default", "detectors": ["a", "?"], "start": 1e9 + 1, "stop": 1e9 + 4},
    {"samples": [10, 300], "max_noise": 0.01, "attachments_from": {"r": 5}},
]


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

    def poll(self, *timeout):
        return len(self.unread)

    def send_multipart(self, parts, *flags, **options):
        self.sent.append(list(map(bytes, parts[1:])))


def report(daemon):
    """All that a daemon makes of what it has read: status, metrics' values and the page."""
    daemon._file = mock.Mock()
    daemon._report()
    json.dumps(daemon._status.model_dump(), allow_nan=False)
    daemon._status.model_validate(daemon._status.model_dump())
    render_page(daemon._snapshot)


@contextmanager
def alive():
    """A daemon may end only to be restarted, or for want of an upgrade."""
    try:
        yield
    except (ServiceError, TooNewError):
        raise
    except TodpackError as error:
        raise AssertionError("it would end the daemon") from error


@alive()
def run_uplink(folder, ingested=(), requests=()):
    """An uplink without its sockets, until it has nothing to do. Returns what it would send."""
    places = {name: folder / name for name in ("spool", "pickup")} | {"keep": folder / "kept"}
    settings = {"quota": "1TB/day", "frame_samples": 256, "flush_after": 1e-9, "threads": 1}
    uplink = Uplink(UplinkConfig(**places, **settings, streams=json.loads(STREAMS), metrics=1))
    (folder / "spool").mkdir(exist_ok=True)
    wire = Wire([b"producer", *message] for message in ingested)
    uplink._ingest = mock.Mock(socket=wire, refused_keys=0)
    with mock.patch("todpack.service._uplink.daemon.WarmUp"):
        uplink.start()
    try:
        while wire.unread:
            uplink._receive_blocks()
        uplink._kept_copy.tend(0)
        uplink._kept_copy._job.exception()
        for request in requests:
            uplink._answerer.take(request)
        uplink._compressor.work(float("inf"), flush=True)
        uplink._answerer.work(float("inf"), may_begin=True)
        uplink._level.advance(0, 1 << 30, 0)
        while uplink._pickup.export(flush=True):
            pass
        report(uplink)
    finally:
        uplink._kept_copy.close()
    return b"".join(path.read_bytes() for path in sorted(places["pickup"].glob("*.tpk")))


@alive()
def run_ground(folder, content=b"", link=()):
    """A ground without its sockets. Returns its answers on the link."""
    ground = Ground(GroundConfig(archive=folder / "archive", inbox=folder / "inbox", metrics=1))
    (folder / "archive").mkdir(exist_ok=True)
    ground.start()
    subscriber = Wire([[b"reader", b'{"todpack":1,"type":"subscribe"}']])
    ground._publisher = Publisher(subscriber, 1 << 20, len)
    ground._publisher.step()
    wire = Wire([b"uplink", message] for message in link)
    server = LinkServer(
        wire, ground._store, len, ground.counters, ground._hear, ground._desk.in_ack
    )
    while wire.unread:
        server.step(None)
    for item in unpack_all(content):
        ground._store(item, "0123abcd-000000000001-1.tpk")
    while ground._publisher.step():
        pass
    report(ground)
    ground.finish()
    return wire.sent


class Targets:
    """Each takes sound input, mutates it, and follows it as far as the daemons would."""

    def __init__(self, scratch):
        self._messages = partial(messages, FROZEN)
        self._outbox = run_uplink(self._copy(scratch / "seed", "spool", "kept"))
        waiting = json.loads((FROZEN / "waiting.request").read_bytes().splitlines()[0])
        part = next(item.part for item in unpack_all(self._outbox) if getattr(item, "part", None))
        parts = {"spool": part.spool, "first": 1, "last": 3}
        self._requests = [
            {**one, "id": "0123abcd"} for one in (*REQUESTS, waiting, {"parts": parts})
        ]

    def ingest(self, folder, chance):
        sent = run_uplink(folder, mutate_list(self._messages("ingest"), chance, mutate_parts))
        run_ground(folder, sent)
        client = client_of(counts(2, 50), 10)
        for text in (b'{"type":"ack","next":2,"probe":1}', b'{"type":"ack","next":3,"busy":"a"}'):
            with suppress(ValidationError):
                client.receive(IngestReply.model_validate_json(mutate_json(text, chance)), 0)
            client.next_message(1)

    def link(self, folder, chance):
        sound = [parts[0] for parts in self._messages("link")]
        link = mutate_list(sound * 2, chance, mutate_link_message)
        for [answer] in run_ground(self._copy(folder, "archive"), link=link):
            ack, _ = read_message(mutate_link_message(answer, chance))
            if ack.type == "ack":
                (sender := LinkSender(ack.session, 0, 1 << 20)).receive(ack, 5000)
                assert sender.stored <= sender.received <= sender.sent <= 5000
                list(map(read_request, ack.requests))

    def segment(self, folder, chance):
        run_ground(self._copy(folder, "archive"), mutate_container(self._outbox, chance))

    def spool(self, folder, chance):
        self._harm(self._copy(folder, "spool", "kept") / "spool", chance)
        run_ground(folder, run_uplink(folder, self._messages("ingest")))

    def request(self, folder, chance):
        with suppress(TodpackError):
            unsealed_request(mutate_bytes((FROZEN / "waiting.request").read_bytes(), chance), "0")
        request = read_request(
            mutate_json(json.dumps(chance.choice(self._requests)).encode(), chance)
        )
        run_ground(folder, run_uplink(self._copy(folder, "kept"), requests=[request]))

    def kept(self, folder, chance):
        self._harm(self._copy(folder, "kept", "archive") / "kept", chance)
        with suppress(TodpackError):
            merge_kept(folder / "kept", folder / "archive", ReceiptAudit().add, lambda *done: None)
        request = read_request(json.dumps(chance.choice(self._requests)))
        run_ground(folder, run_uplink(folder, requests=[request]))

    def archive(self, folder, chance):
        self._harm(self._copy(folder, "archive", "inbox"), chance)
        run_ground(folder, self._outbox)
        merge_kept(FROZEN / "kept", folder / "archive", ReceiptAudit().add, lambda *done: None)

    def publish(self, folder, chance):
        wire = Wire(mutate_list(self._messages("publish"), chance, mutate_parts))
        connection = mock.Mock(socket=wire, events=lambda: (False, None))
        with mock.patch("todpack.service._clients.subscriber.Connection", return_value=connection):
            subscriber = Subscriber("ipc://none") if wire.unread else None
        while wire.unread:
            with suppress(TodpackError):
                subscriber.receive(0)

    def _copy(self, folder, *names):
        for name in names:
            shutil.copytree(FROZEN / name, folder / name)
        return folder

    def _harm(self, folder, chance):
        files = sorted(path for path in folder.rglob("*") if path.is_file())
        victim = chance.choice(
            [path for path in files if path.stat().st_size > 10 and path.suffix != ".txt"]
        )
        content = victim.read_bytes()
        if victim.parent.name == ".parts":
            victim.write_bytes(b"\n".join(mutate_list(content.splitlines(), chance, mutate_json)))
        else:
            victim.write_bytes(mutate_container(content, chance))


if __name__ == "__main__":
    names = ["ingest", "link", "segment", "spool", "request", "kept", "archive", "publish"]
    fuzz(Targets, names, __doc__)
