"""The two ends of the ingest protocol, without sockets."""

import pytest

from support.daemons import counts
from support.pipeline import Pole, client_of, stream_of
from todpack.service._protocol import ingest_server
from todpack.service._protocol.ingest_server import IngestServer


def test_a_slow_uplink_gets_probes_and_no_block_twice(tmp_path, quick_disk):
    client, pole = client_of(counts(2, 50), 10), Pole(tmp_path)
    client.receive(pole.take(client.next_message(0))[0], 0)
    sent = [message for now in range(100) if (message := client.next_message(now))]
    assert sum(len(message) > 1 for message in sent) == 5
    for reply in pole.take(*sent):
        client.receive(reply, 100)
    assert not client.held_bytes


def answers(server, *messages):
    for message in messages:
        server.receive(b"producer", message)
    return [reply for _, reply in server.end_round(len(server.batches))]


def opened(server, *clients):
    for client, reply in zip(
        clients, answers(server, *(c.next_message(0) for c in clients)), strict=True
    ):
        client.receive(reply, 0)


def named_clients(count, names):
    data = counts(names, 20)
    stream = stream_of(data, names=tuple(f"d{index}" for index in range(names)))
    return [client_of(data, 10, f"session-{index}", stream=stream) for index in range(count)]


@pytest.mark.parametrize(("limit", "value"), [("_MOST_SESSIONS", 2), ("_MOST_NAMES", 3)])
def test_the_session_that_was_idle_longest_is_asked_to_reopen(monkeypatch, limit, value):
    monkeypatch.setattr(ingest_server, limit, value)
    server, (first, second, third) = IngestServer(lambda session: 0), named_clients(3, names=3)
    opened(server, first, second)
    answers(server, first.next_message(0))
    opened(server, third)
    types = [answers(server, one.next_message(0))[0].type for one in (first, second, third)]
    assert types == ["ack", "reopen", "ack"]


def test_a_round_answers_more_sessions_than_are_kept_and_the_latest_stays(monkeypatch):
    monkeypatch.setattr(ingest_server, "_MOST_NAMES", 1)
    server, clients = IngestServer(lambda session: 0), named_clients(3, names=3)
    opened(server, *clients)
    types = [answers(server, client.next_message(0))[0].type for client in clients]
    assert types == ["reopen", "reopen", "ack"]
