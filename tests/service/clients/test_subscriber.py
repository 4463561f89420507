"""What a Subscriber reports when the ground restarts with spans that it had not yet sent."""

import threading
from contextlib import contextmanager

import pytest
import zmq

from support.daemons import counts, endpoint, until
from support.pipeline import Pole, client_of, store_all, unpack_all
from todpack.codec import Settings
from todpack.service import Missed, Subscriber
from todpack.service._ground.publisher import Publisher


@contextmanager
def ground(address, archive, before=(), spans=()):
    """It offers `before` at its start, and `spans` once someone has subscribed."""

    def serve():
        waiting = list(spans)
        while not done.wait(0.002):
            publisher.step()
            while publisher._subscriptions and waiting:
                publisher.offer(waiting.pop(0))

    with zmq.Context() as context, context.socket(zmq.ROUTER) as socket:
        socket.linger = 0
        socket.bind(address)
        publisher = Publisher(socket, 1 << 20, pytest.fail, archive)
        for span in before:
            publisher.offer(span)
        done, thread = threading.Event(), threading.Thread(target=serve)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()


def spans_of(folder, *lengths):
    """A run of each length, in spans of 64."""
    pole = Pole(folder / "spool", Settings(bits=3, frame_samples=64))
    for index, length in enumerate(lengths):
        pole.drain(client_of(counts(2, length), 64, f"session-{index}")).pack()
    spans = unpack_all(pole.content())
    store_all(folder / "archive", spans)
    return spans


@pytest.mark.parametrize(("lengths", "lost"), [((64,), 0), ((192,), 128), ((192, 64, 128), 320)])
def test_losses_are_counted_though_the_stream_sends_no_more(tmp_path, quick_disk, lengths, lost):
    spans, address = spans_of(tmp_path, *lengths), endpoint()
    with ground(address, tmp_path / "archive", spans=spans[:1]):
        subscriber = Subscriber(address)
        first = subscriber.receive(60)
    with subscriber:
        # The second restart must not report the same loss again.
        for before in (spans[3:4], []):
            with ground(address, tmp_path / "archive", before=before):
                old = subscriber._publisher
                until(lambda old=old: subscriber.receive(0.02) or subscriber._publisher != old, 30)
    assert subscriber.missed == [Missed("w1", first.stream.run, 64, lost)] * bool(lost)


def test_a_ground_that_cannot_count_still_leaves_a_notice(tmp_path, quick_disk):
    spans, address = spans_of(tmp_path, 192, 64), endpoint()
    with ground(address, None, spans=spans[:1]):
        subscriber = Subscriber(address)
        first = subscriber.receive(60)
    with subscriber, ground(address, None, spans=spans[3:]):
        assert subscriber.receive(60).stream.run != first.stream.run
    assert subscriber.missed == [Missed("w1", first.stream.run, 64, 0, exact=False)]
