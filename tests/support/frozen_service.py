"""Freezes a spool, a kept copy, an archive and their messages. Never run it over an old version.

cd tests && python -m support.frozen_service service/frozen/VERSION
"""

import json
import shutil
import sys
import tempfile
from base64 import b64decode, b64encode
from pathlib import Path

import numpy as np
import zmq

from support.daemons import Site, archived, until
from support.pipeline import Pole, store_all, stream_of, unpack_all
from support.requests import ask, outcome
from todpack.formats import Archive
from todpack.service import Producer
from todpack.service._ground.requests.records import read_records
from todpack.service._protocol.ingest_client import IngestClient
from todpack.service._protocol.ingest_messages import IngestReply
from todpack.service._protocol.link_messages import LinkAck, pack_message, read_message

CODECS = ("default", "budget", "exact")
SPAN, STEP, BLOCKS = 256, 100, 9
STREAMS = '{"default": "default-3", "exact": {"lossless": true, "priority": 1}}'


def summary(archive):
    """Everything that a reader gets from an archive, as named arrays."""
    arrays = {}
    for name in CODECS:
        blocks = list(archived(archive, name))
        arrays[f"{name}_data"] = np.hstack([block.data for block in blocks])
        arrays[f"{name}_az"] = np.hstack([block.channels["az"] for block in blocks])
        arrays[f"{name}_time"] = np.hstack([block.times for block in blocks])
        arrays[f"{name}_names"] = np.array(blocks[0].names)
    return arrays


def resume(frozen, folder):
    """Deliver a copy of the spool to a copy of the archive. The journal's samples go exactly."""
    shutil.copytree(frozen, folder)
    content = Pole(folder / "spool").pack().content()
    return store_all(folder / "archive", unpack_all(content))


def best_versions(archive):
    """The same through the reader that knows of upgrades and attachments."""
    arrays = {}
    for name in CODECS:
        with Archive(archive, stream=name) as opened:
            blocks = list(opened.chunks())
            arrays[f"{name}_data"] = np.hstack([block.data for block in blocks])
            arrays[f"{name}_az"] = np.hstack([block.channels["az"] for block in blocks])
            arrays[f"{name}_attached"] = np.array([one.data for one in opened.attachments()], "S")
    return arrays


def resume_daemons(frozen, site):
    """The same with real daemons, which also answer the requests that wait."""
    for name in ("spool", "kept", "archive"):
        shutil.copytree(frozen / name, site.folder / name)
    flags = ("--keep", site.folder / "kept", "--quota", "1GB/day", "--stream", "*=lossless")
    ground, uplink = site.ground(), site.uplink(*flags, flush_after=0.1, stopped_after=1e10)
    uplink.drained()
    until(lambda: {one.state for one in ground.ready().status.requests} == {"done"})
    uplink.stop(), ground.stop()
    return ground


def messages(frozen, socket):
    recorded = json.loads((frozen / "messages.json").read_text())[socket]
    return [list(map(b64decode, parts)) for parts in recorded]


def _ingest_messages(name, data):
    stream = stream_of(data, name, names=("a", "b", "c"), channels={"az": "<i2"})
    client, found = IngestClient(f"session-{name}", stream), []
    for index, block in enumerate(np.hsplit(data, BLOCKS)):
        az = (STEP * index + np.arange(STEP)).astype("<i2")
        client.add(STEP * index + 50 * (index > 6), STEP, [block.tobytes(), az.tobytes()])
    while message := client.next_message(0):
        found.append(list(map(bytes, message)))
        client.receive(IngestReply(type="ack", next=0, probe=1), 0)
    return found


def _socket(kind):
    socket = zmq.Context.instance().socket(kind)
    socket.rcvtimeo, socket.linger = 60_000, 0
    return socket


def _send(site, sessions, blocks):
    with _socket(zmq.DEALER) as socket:
        socket.connect(site.ingest)
        for opening, *data in sessions.values():
            for message in (opening, *data[blocks]):
                socket.send_multipart(message)
                socket.recv()


def _by_file_drop(site, flags, sessions):
    """The first two spans arrive, and a patch and an upgrade. Returns what a subscriber got."""
    inbox = site.folder / "inbox"
    uplink = site.uplink("--pickup", inbox, *flags, streams=STREAMS, pickup_after=0.1)
    ground = site.ground("--inbox", inbox, "--publish", site.publish).ready()
    with _socket(zmq.DEALER) as subscriber:
        subscriber.connect(site.publish)
        subscriber.send_json({"todpack": 1, "type": "subscribe", "streams": ["exact"]})
        published = [subscriber.recv_multipart()]
        with Producer(site.ingest, "default", 100) as producer:
            producer.attach("log", "frozen")
        _send(site, sessions, slice(6))
        while len(published) < 5:
            published += filter(any, [subscriber.recv_multipart()])
    until(lambda: [one.samples for one in ground.status.streams.values()] == [6 * SPAN] * 3)
    outcome(ground, ask(site.archive, "--stream=default", "--detectors=b", "--samples=10:300"))
    outcome(ground, ask(site.archive, "--stream=budget", "--samples=:100", "--max-noise=0.1%"))
    until((uplink.folder / ".quota").exists)
    uplink.kill()
    ask(site.archive, "--stream=budget", "--samples=400:500")
    ground.kill()
    return published


def _by_a_link_that_stalls(site, flags, sessions):
    """The rest waits in the lanes and the journal, with an answer. Returns the link's messages."""
    request = ask(site.archive, "--stream=default", "--samples=400:500")
    [offer] = [one.request.to_json() for one in read_records(site.archive) if one.id == request]
    for file in site.folder.glob("inbox/*.request"):
        file.rename(site.folder / "waiting.request")
    uplink, lanes, heard = site.uplink(*flags, streams=STREAMS, name="pole"), {}, {}
    _send(site, sessions, slice(6, None))
    with _socket(zmq.ROUTER) as ground:
        ground.bind(site.link)
        while ("answers", True) not in heard:
            address, data = ground.recv_multipart()
            message, _ = read_message(data)
            if message.type == "probe":
                lanes[message.session] = message.lane
                heard[message.lane, False] = data
                offsets = {"received": message.sent, "stored": 0, "probe": message.number}
                ack = LinkAck(type="ack", session=message.session, **offsets, requests=[offer])
                ground.send_multipart([address, pack_message(ack)])
            else:
                heard.setdefault((lanes[message.session], True), data)
    until(lambda: uplink.status.requests[-1].state == "done")
    uplink.kill()
    return [[data] for _, data in sorted(heard.items())], ack


def freeze(folder):
    rng = np.random.default_rng(0)
    sent = {name: (100 * rng.standard_normal((3, STEP * BLOCKS))).astype("<f4") for name in CODECS}
    sessions = {name: _ingest_messages(name, data) for name, data in sent.items()}
    with tempfile.TemporaryDirectory() as scratch, Site(scratch) as site:
        flags = ("--keep", site.folder / "kept", "--quota", "10MB/day", "--frame-samples", SPAN)
        published = _by_file_drop(site, flags, sessions)
        link, ack = _by_a_link_that_stalls(site, flags, sessions)
        # A status names its machine's folders, and is written afresh at each start.
        shutil.copytree(
            scratch, folder, ignore=shutil.ignore_patterns(".status", "*.log", ".*.todpack")
        )
    recorded = {
        "ingest": sessions["exact"],
        "link": link,
        "ack": [[pack_message(ack)]],
        "publish": published,
    }
    encoded = {
        k: [[b64encode(part).decode() for part in m] for m in v] for k, v in recorded.items()
    }
    (folder / "messages.json").write_text(json.dumps(encoded))
    np.savez_compressed(folder / "sent.npz", **sent)
    np.savez_compressed(folder / "archived.npz", **best_versions(folder / "archive"))
    with tempfile.TemporaryDirectory() as scratch, Site(scratch) as site:
        np.savez_compressed(
            folder / "expected.npz", **best_versions(resume_daemons(folder, site).folder)
        )


if __name__ == "__main__":
    freeze(Path(sys.argv[1]).absolute())
