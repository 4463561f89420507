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
from support.pipeline import Disk, Pole, PowerCut, feed_of, stream_of
from todpack.formats.internal import make_folder
from todpack.service._ground.archive_writer import ArchiveWriter
from todpack.service._protocol.link_messages import Ack, Chunk, pack_message, read_message
from todpack.service._protocol.link_receiver import Receiver
from todpack.service._protocol.link_sender import Sender

WIRES = ("ingest", "replies", "link", "acks")


class World:
    """Two producers, an uplink and a ground, with four queues for the wires between them."""

    def __init__(self, folder):
        self.folder = folder
        self.data = {"a": counts(3, 100, 1), "b": counts(2, 50, 2)}
        self.feeds = [
            feed_of(data, step, f"session-{name}", stream=stream_of(data, name))
            for (name, data), step in zip(self.data.items(), (9, 25), strict=True)
        ]
        self.wires = {name: [] for name in WIRES}
        self.now = self.starts = 0

    def start_uplink(self):
        self.starts += 1
        self.pole = Pole(make_folder(self.folder / "spool"))
        self.sender = Sender(f"session-{self.starts}", self.pole.outbox.delivered, window=3000)

    def start_ground(self):
        self.archive = ArchiveWriter(make_folder(self.folder / "archive"), volume_size=1500)
        self.receivers = {}

    def produce(self):
        for feed in self.feeds:
            self.wires["ingest"] += filter(None, [feed.next_message(self.now)])

    def pack(self):
        self.pole.pack(flush=not any(feed.held_bytes for feed in self.feeds))

    def transmit(self):
        sender, outbox = self.sender, self.pole.outbox
        if probe := sender.next_probe(self.now, outbox.end):
            self.wires["link"].append(pack_message(probe))
        if size := sender.allowance(self.now, outbox.end):
            payload = outbox.read(sender.sent, min(size, 333))
            chunk = Chunk(type="chunk", session=sender.session, offset=sender.sent)
            self.wires["link"].append(pack_message(chunk, payload))
            sender.spend(self.now, len(payload), len(payload))

    def deliver(self, wire, message):
        if wire == "ingest":
            self.wires["replies"] += self.pole.take(message)
        elif wire == "replies":
            for feed in self.feeds:
                feed.receive(message, self.now)
        elif wire == "acks":
            self.sender.receive(message, self.pole.outbox.end)
            self.pole.outbox.free(self.sender.stored)
        else:
            message, payload = read_message(message)
            if message.type == "probe":
                self.receivers.setdefault(message.session, Receiver(message))
            if receiver := self.receivers.get(message.session):
                for item in receiver.receive(message, payload):
                    self.archive.store(item)
                receiver.settle()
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
            if not (any(feed.held_bytes for feed in self.feeds) or self.pole.spool.size):
                return
            self.round()
        pytest.fail("no progress on a perfect network")

    def check(self):
        self.archive.close()
        archive = self.folder / "archive"
        for name, data in self.data.items():
            np.testing.assert_array_equal(joined(archive, name), data)
        assert len({block.stream.run for block in archived(archive, finished=True)}) == 2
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


def flowing_sender(**options):
    sender = Sender("session-1", 0, **options)
    probe = sender.next_probe(0, 0)
    sender.receive(
        Ack(type="ack", session="session-1", received=0, stored=0, probe=probe.number), 0
    )
    return sender


def test_the_window_is_counted_in_bytes():
    sender = flowing_sender(window=100_000)
    while size := sender.allowance(1, 10**9):
        sender.spend(1, size, size)
    assert sender.sent == 100_000


@pytest.mark.parametrize("rate", [12_500, 6_250_000])
def test_the_rate_is_kept_and_used(rate):
    sender = flowing_sender(window=10**12, rate=rate)
    for now in np.arange(0, 10, 0.02):
        while size := sender.allowance(now, 10**12):
            sender.spend(now, size, size)
    assert sender.sent == pytest.approx(10 * rate, rel=0.02)


def test_an_acknowledgement_of_what_was_never_written_frees_nothing():
    sender = flowing_sender(window=1000)
    sender.receive(Ack(type="ack", session="session-1", received=900, stored=900), end=500)
    sender.receive(Ack(type="ack", session="session-2", received=400, stored=400), end=500)
    assert sender.stored == 0


def test_a_slow_uplink_gets_probes_and_no_block_twice(tmp_path, quick_disk):
    feed, pole = feed_of(counts(2, 50), 10), Pole(tmp_path)
    feed.receive(pole.take(feed.next_message(0))[0], 0)
    sent = [message for now in range(100) if (message := feed.next_message(now))]
    assert sum(len(message) > 1 for message in sent) == 5
    for reply in pole.take(*sent):
        feed.receive(reply, 100)
    assert not feed.held_bytes
