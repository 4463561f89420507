"""Exactly once and in order, whatever the network and the power do."""

import os
import tempfile
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support.daemons import archived, counts, joined
from support.pipeline import Disk, Pole, PowerCut, client_of, stream_of
from todpack.codec.internal import Attachment, attachment_stream, pack_attachment
from todpack.formats import Archive
from todpack.formats.internal import make_folder
from todpack.service._ground.archive_writer import ArchiveWriter
from todpack.service._protocol.link_messages import LinkChunk, pack_message, read_message
from todpack.service._protocol.link_receiver import LinkReceiver
from todpack.service._protocol.link_sender import LinkSender

WIRES = ("ingest", "replies", "link", "acks")
ATTACHED = [Attachment("log", b"line %d" % index, 9 * index) for index in range(3)]


class World:
    """Two streams and attachments, an uplink and a ground, with four queues for the wires."""

    def __init__(self, folder):
        self.folder = folder
        self.data = {"a": counts(3, 100, 1), "b": counts(2, 50, 2)}
        self.clients = [
            client_of(data, step, f"session-{name}", stream=stream_of(data, name))
            for (name, data), step in zip(self.data.items(), (9, 25), strict=True)
        ]
        packed = b""
        for attachment in ATTACHED:
            packed += pack_attachment(attachment, len(packed))
        row = np.frombuffer(packed, np.uint8)[None]
        self.clients.append(client_of(row, 90, "session-log", stream=attachment_stream("a")))
        self.wires = {name: [] for name in WIRES}
        self.now = self.starts = 0

    def start_uplink(self):
        self.starts += 1
        self.pole = Pole(make_folder(self.folder / "spool"))
        self.sender = LinkSender(f"session-{self.starts}", self.pole.outbox.delivered, window=3000)

    def start_ground(self):
        self.archive = ArchiveWriter(make_folder(self.folder / "archive"), file_size=1500)
        self.receivers = {}

    def produce(self):
        for client in self.clients:
            self.wires["ingest"] += filter(None, [client.next_message(self.now)])

    def pack(self):
        self.pole.pack(flush=not any(client.held_bytes for client in self.clients))

    def transmit(self):
        sender, outbox = self.sender, self.pole.outbox
        if probe := sender.next_probe(self.now, outbox.end):
            self.wires["link"].append(pack_message(probe))
        if size := sender.allowance(self.now, outbox.end):
            payload = outbox.read(sender.sent, min(size, 333))
            chunk = LinkChunk(type="chunk", session=sender.session, offset=sender.sent)
            self.wires["link"].append(pack_message(chunk, payload))
            sender.spend(self.now, len(payload), len(payload))

    def deliver(self, wire, message):
        if wire == "ingest":
            self.wires["replies"] += self.pole.take(message)
        elif wire == "replies":
            for client in self.clients:
                client.receive(message, self.now)
        elif wire == "acks":
            self.sender.receive(message, self.pole.outbox.end)
            self.pole.outbox.free(self.sender.stored)
        else:
            message, payload = read_message(message)
            if message.type == "probe":
                self.receivers.setdefault(message.session, LinkReceiver(message))
            if receiver := self.receivers.get(message.session):
                for item in receiver.receive(message, payload):
                    self.archive.store(item)
                receiver.commit()
                self.wires["acks"].append(receiver.ack())

    def round(self, fate=lambda: "deliver"):
        self.now += 0.3
        self.produce()
        self.pack()
        self.transmit()
        for wire, queue in self.wires.items():
            for message in [queue.pop(0) for _ in list(queue)]:
                outcome = fate()
                if outcome in ("deliver", "repeat"):
                    self.deliver(wire, message)
                if outcome in ("delay", "repeat"):
                    queue.append(message)

    def finish(self):
        for _ in range(500):
            if not (any(client.held_bytes for client in self.clients) or self.pole.spool.size):
                return
            self.round()
        pytest.fail("no progress on a perfect network")

    def check(self):
        self.archive.close()
        archive = self.folder / "archive"
        for name, data in self.data.items():
            np.testing.assert_array_equal(joined(archive, name), data)
        assert len({block.stream.run for block in archived(archive, finished=True)}) == 2
        with Archive(archive, stream="a") as stored:
            assert list(stored.attachments()) == ATTACHED
        assert not self.archive.damaged


@settings(max_examples=50)
@given(
    random=st.randoms(use_true_random=True),
    odds=st.tuples(*[st.sampled_from([0, 1, 3])] * 3),
    restarts=st.dictionaries(
        st.integers(0, 80), st.sampled_from(["uplink", "ground"]), max_size=12
    ),
)
def test_loss_repeats_reordering_and_restarts_change_nothing(random, odds, restarts):
    fates = ["deliver"] * 8 + ["lose"] * odds[0] + ["repeat"] * odds[1] + ["delay"] * odds[2]
    with tempfile.TemporaryDirectory() as folder, mock.patch("os.fsync"):
        world = World(Path(folder))
        world.start_uplink()
        world.start_ground()
        for turn in range(80):
            if turn in restarts:
                getattr(world, f"start_{restarts[turn]}")()
            world.round(lambda: random.choice(fates))
        world.finish()
        world.check()


def run_until_cut(folder, monkeypatch, cut_after):
    folder.mkdir()
    world, disk = World(folder), Disk(folder, cut_after)
    monkeypatch.setattr(os, "fsync", disk.fsync)
    with suppress(PowerCut):
        world.start_uplink()
        world.start_ground()
        world.finish()
    disk.lose_power()
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    return world, disk.syncs


@pytest.mark.skipif(not Path("/proc/self/fd").is_dir(), reason="needs Linux")
def test_nothing_acknowledged_is_lost_if_the_power_fails_before_any_one_sync(tmp_path, monkeypatch):
    _, syncs = run_until_cut(tmp_path / "whole", monkeypatch, None)
    assert syncs > 50
    for cut_after in range(syncs + 1):
        world, _ = run_until_cut(tmp_path / str(cut_after), monkeypatch, cut_after)
        world.start_uplink()
        world.start_ground()
        world.finish()
        world.check()
