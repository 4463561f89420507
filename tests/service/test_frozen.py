"""What an earlier release stored or said must work in every later one."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import zmq

from support.daemons import endpoint, joined, notes
from support.frozen_service import (
    CODECS,
    SPAN,
    best_versions,
    messages,
    resume,
    resume_daemons,
    summary,
)
from support.pipeline import Pole, store_all, unpack_all
from support.replay import run
from todpack import formats
from todpack.service import Subscriber
from todpack.service._common.state_files import load_state
from todpack.service._protocol.link_messages import read_message
from todpack.service._protocol.link_receiver import LinkReceiver
from todpack.service._protocol.requests import read_request, unsealed_request

pytestmark = pytest.mark.usefixtures("quick_disk")


VERSION_2 = Path(__file__).parent / "frozen" / "2"


@pytest.fixture
def frozen():
    return VERSION_2.with_name("1")


@pytest.fixture
def expected(frozen):
    with np.load(frozen / "expected.npz") as arrays:
        return dict(arrays)


@pytest.mark.parametrize("name", CODECS)
def test_the_archive_reads_as_it_did(frozen, expected, name):
    data = formats.Archive(frozen / "archive", stream=name)[:]
    np.testing.assert_array_equal(data, expected[f"{name}_data"][:, :SPAN])


def test_the_spool_completes_the_archive(frozen, expected, tmp_path):
    archive = resume(frozen, tmp_path / "copy")
    np.testing.assert_equal(summary(archive.folder), expected)
    np.testing.assert_array_equal(expected["default_az"], np.arange(900))
    assert (archive.duplicates, archive.damaged) == (3, 0)
    assert [note["kind"] for note in notes(archive.folder)] == ["gap"] * 3
    assert Pole(tmp_path / "copy/spool").spool.journal.next_sequence("session-exact") == 9


def test_a_producer_is_understood(frozen, expected, tmp_path):
    pole = Pole(tmp_path)
    assert [reply.next for reply in pole.take(*messages(frozen, "ingest"))] == [9]
    store_all(tmp_path / "archive", unpack_all(pole.pack().content()))
    np.testing.assert_array_equal(joined(tmp_path / "archive"), expected["exact_data"])


def test_an_uplink_is_understood(frozen, expected, tmp_path):
    (probe, _), (chunk, payload) = (read_message(parts[0]) for parts in messages(frozen, "link"))
    store_all(tmp_path, LinkReceiver(probe).receive(chunk, payload))
    np.testing.assert_array_equal(
        joined(tmp_path, "budget"), expected["budget_data"][:, : 2 * SPAN]
    )


def arrays(name):
    with np.load(VERSION_2 / f"{name}.npz") as found:
        return dict(found)


def test_an_archive_with_upgrades_reads_as_it_did():
    np.testing.assert_equal(best_versions(VERSION_2 / "archive"), arrays("archived"))


def test_lanes_answers_and_requests_go_on_and_the_kept_copy_merges(site):
    ground, sent = resume_daemons(VERSION_2, site), arrays("sent")
    found = best_versions(site.archive)
    np.testing.assert_equal(found, arrays("expected"))
    assert (len(ground.status.requests), ground.status.damaged) == (4, 0)
    for name in CODECS:
        np.testing.assert_array_equal(found[f"{name}_data"][:, 400:500], sent[name][:, 400:500])
    assert not run("merge", site.folder / "kept", site.archive).code
    merged = best_versions(site.archive)
    np.testing.assert_equal({name: merged[f"{name}_data"] for name in CODECS}, sent)


def test_the_messages_of_lanes_and_requests_are_understood():
    heard = [read_message(parts[0]) for parts in messages(VERSION_2, "link")]
    probes = {one.session: one for one, _ in heard if one.type == "probe"}
    assert {one.lane for one in probes.values()} == {"", "p1", "answers"}
    for chunk, payload in heard:
        if chunk.type == "chunk":
            receiver = LinkReceiver(probes[chunk.session])
            assert all(item.frames for item in receiver.receive(chunk, payload)[:1])
            assert receiver.received == len(payload) > 0
    [[ack]] = messages(VERSION_2, "ack")
    assert read_request(read_message(ack)[0].requests[0]).stream == "default"
    [secret] = load_state(VERSION_2 / "inbox/.secrets")["secrets"].values()
    assert unsealed_request((VERSION_2 / "waiting.request").read_bytes(), secret).stream == "budget"


def test_what_a_ground_published_is_understood():
    with (
        zmq.Context() as context,
        context.socket(zmq.ROUTER) as ground,
        ThreadPoolExecutor() as pool,
    ):
        ground.rcvtimeo, ground.linger = 60_000, 0
        ground.bind(address := endpoint())
        subscribing = pool.submit(Subscriber, address, "exact")
        client, _ = ground.recv_multipart()
        for parts in messages(VERSION_2, "publish"):
            ground.send_multipart([client, *parts])
        with subscribing.result() as subscriber:
            block = subscriber.receive(60)
    np.testing.assert_array_equal(block.data, arrays("sent")["exact"][:, :SPAN])
