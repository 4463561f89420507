"""The two ends of the ingest protocol, without sockets."""

from support.daemons import counts
from support.pipeline import Pole, client_of


def test_a_slow_uplink_gets_probes_and_no_block_twice(tmp_path, quick_disk):
    client, pole = client_of(counts(2, 50), 10), Pole(tmp_path)
    client.receive(pole.take(client.next_message(0))[0], 0)
    sent = [message for now in range(100) if (message := client.next_message(now))]
    assert sum(len(message) > 1 for message in sent) == 5
    for reply in pole.take(*sent):
        client.receive(reply, 100)
    assert not client.held_bytes
