"""The link's window, rate limit and acknowledgements."""

import numpy as np
import pytest

from todpack.service._protocol.link_messages import LinkAck
from todpack.service._protocol.link_sender import LinkSender


def flowing_sender(**options):
    sender = LinkSender("session-1", 0, **options)
    probe = sender.next_probe(0, 0)
    sender.receive(
        LinkAck(type="ack", session="session-1", received=0, stored=0, probe=probe.number), 0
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
    sender.receive(LinkAck(type="ack", session="session-1", received=900, stored=900), end=500)
    sender.receive(LinkAck(type="ack", session="session-2", received=400, stored=400), end=500)
    assert sender.stored == 0
