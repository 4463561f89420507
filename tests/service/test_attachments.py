"""Attachments from a Producer, through real daemons, to the readers of the archive."""

import json
import time
from dataclasses import replace

import numpy as np
import pytest

from support.daemons import Site, archived, counts, endpoint, joined, notes, until
from support.files import flipped, info, ok, refused, run
from support.pipeline import Pole, client_of, store_all, unpack_all
from todpack.codec import FormatError, InputError
from todpack.codec.internal import Attachment, attachment_stream, pack_attachment
from todpack.formats import Archive
from todpack.service import Producer, ServiceError, Subscriber
from todpack.service._ground.salvage import moved
from todpack.service._uplink import compressor

START = 1.8e9


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    """The uplink is lossy, but for the streams that compare their samples."""
    with Site(tmp_path_factory.mktemp("site")) as site:
        site.down = site.ground("--publish", site.publish)
        flags = ("--frame-samples", 256, "--stream", "x*=lossless")
        site.up = site.uplink(*flags, flush_after=1, stopped_after=0.5).ready()
        site.down.ready()
        yield site


def read(archive, stream, **options):
    with Archive(archive, stream=stream, **options) as stored:
        return [(one.name, one.data, one.position, one.time) for one in stored.attachments()]


def test_each_arrives_exactly_and_in_its_place(running):
    large = np.random.default_rng(0).bytes(5 << 20)
    with Producer(running.ingest, "w", 10, start=START, buffer_bytes=1 << 20) as producer:
        producer.attach("log", "−80 °C")
        producer.send(counts(3, 100))
        producer.attach("map", large)
        producer.send(counts(3, 50), {"time": START + 20 + np.arange(50) / 10})
        producer.attach("log", np.arange(4, dtype="u1")[::2])
    running.up.drained()
    sent = [
        ("log", "−80 °C".encode(), 0, START),
        ("map", large, 100, START + 10),
        ("log", b"\0\2", 150, pytest.approx(START + 25, abs=1e-5)),
    ]
    assert read(running.archive, "w") == sent
    assert read(running.archive, "w", start=START + 1, stop=START + 22) == sent[1:2]
    found = info(running.archive, "--stream", "w")
    assert (found["attachments"], found["samples"]) == ({"log": 2, "map": 1}, 150)
    assert found["attachment_bytes"] == pytest.approx(len(large), rel=0.01)
    for daemon in (running.up, running.down):
        until(lambda one=daemon: getattr(one.status.streams.get("w"), "samples", 0) == 450)
        until(lambda one=daemon: one.status.streams["w"].attachment_bytes > len(large))
        assert daemon.status.streams["w"].bytes < 10_000


def test_text_alone_comes_promptly_and_raises_no_alarm(running, tmp_path):
    names = ["../../x", "/x", "_index.json"]
    with Subscriber(running.publish) as subscriber, Producer(running.ingest, "hk", 1) as producer:
        lines = 0
        # It is never silent for `flush_after`.
        while not any(running.archive.glob("hk@attachments/*/[!.]*.tpk")):
            producer.attach(names[lines % 3], f"{lines}\n")
            lines += 1
            assert lines < 600
            time.sleep(0.1)
        assert read(running.archive, "hk")[0] == ("../../x", b"0\n", 0, None)
        producer.flush()
        running.up.drained()
        assert subscriber.receive(timeout=1) is None
        assert not running.up.status.alarms
    assert "attachments: " in ok("status", running.archive).out
    assert "../../x ×" in ok("info", running.archive, "--stream", "hk").out

    empty = ok("decompress", running.archive, running.folder / "hk.npz", "--stream", "hk")
    assert "only attachments" in empty.err

    output = tmp_path / "a" / "b" / "out"
    output.parent.mkdir(parents=True)
    ok("decompress", running.archive, output, "--original", "--stream", "hk")
    assert {path.parent for path in tmp_path.rglob("*") if path.is_file()} == {output}
    index = json.loads((output / "_index.json").read_text())
    found = [(output / one["file"]).read_text()[one["offset"] :][: one["size"]] for one in index]
    assert found == [f"{line}\n" for line in range(lines)]


def test_a_stream_that_is_named_like_attachments_stays_apart(running):
    data = counts(1, 100, dtype="uint8")
    for half in (0, 50):
        with Producer(running.ingest, "x", 10) as producer:
            producer.attach("log", f"{half}")
        with Producer(running.ingest, "x.attachments", 10, start=START) as producer:
            producer.send(data[:, half : half + 50], position=half + half // 50)
    running.up.drained()
    assert [one[1] for one in read(running.archive, "x")] == [b"0", b"50"]
    assert read(running.archive, "x.attachments") == []
    found = info(running.archive, "--stream", "x.attachments")
    assert (found["samples"], [note["kind"] for note in found["notes"]]) == (100, ["gap"])


def test_only_a_change_of_meta_begins_a_run(running):
    data = counts(2, 40)
    with Producer(running.ingest, "xmeta", 10, meta={"a": 1}) as producer:
        for index, meta in enumerate([{"b": (1, 2)}, {"b": (1, 2)}, None, {"a": 2}]):
            producer.send(data[:, 10 * index :][:, :10], meta=meta)
    running.up.drained()
    runs = [(block.position, block.stream.meta) for block in archived(running.archive, "xmeta")]
    assert runs == [(0, {"a": 1, "b": [1, 2]}), (30, {"a": 2, "b": [1, 2]})]
    np.testing.assert_array_equal(joined(running.archive, "xmeta"), data)


def test_a_full_buffer_raises_or_drops_and_spoils_nothing(site):
    options = {"buffer_bytes": 3000, "start": START}
    waiting = Producer(site.ingest, "waits", 1, timeout=0.1, **options)
    waiting.attach("a", bytes(2000))
    with pytest.raises(ServiceError, match=r"did not take the attachment 'b'.*does not answer"):
        waiting.attach("b", bytes(2000))
    with pytest.raises(ServiceError, match="bytes of attachments are not acknowledged"):
        waiting.flush()
    dropping = Producer(site.ingest, "drops", 1, when_full="drop", **options)
    for name in "abc":
        dropping.attach(name, bytes(2000))
    assert dropping.dropped_attachments == 2
    begin = json.dumps({"format": "npz", "name": "retried"}).ljust(2000)
    for _ in range(2):
        dropping.attach("todpack/ab/begin", begin)

    _, uplink = site.ground(), site.uplink().ready()
    waiting._timeout = None
    waiting.attach("b", bytes(2000))
    dropping.flush()
    dropping.attach("todpack/ab/begin", begin)
    dropping.attach("todpack/ab/end", b"")
    waiting.close(), dropping.close(), uplink.drained()
    assert [one[0] for one in read(site.archive, "waits")] == ["a", "b"]
    assert [one[0] for one in read(site.archive, "drops")] == ["a"]
    assert "dropped 2 of its attachments" in ok("info", site.archive, "--stream", "drops").out
    assert info(site.archive, "--stream", "drops")["originals"][0]["name"] == "retried"
    assert not notes(site.archive)


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("", b"", "printable"),
        ("a" * 201, b"", "printable"),
        ("todpack/mine", b"", "todpack's own"),
        ("a", 3, "give bytes or text"),
        ("a", np.array([{}]), "give bytes or text"),
        ("a", "\udc80", "Unicode"),
        ("a", np.broadcast_to(0.0, 1 << 26), "split it"),
    ],
)
def test_bad_attachments(name, data, message):
    with Producer(endpoint(), "w", 1) as producer, pytest.raises(InputError, match=message):
        producer.attach(name, data)


@pytest.fixture
def outbox(tmp_path, monkeypatch):
    """Ten attachments of 1,000 bytes with their labels, in spans of 2,500."""
    monkeypatch.setattr(compressor, "_ATTACHMENT_SPAN", 2500)
    packed, empty = b"", len(pack_attachment(Attachment("0", b""), 0))
    for index in range(10):
        data = bytes([index]) * (1000 - empty)
        packed += pack_attachment(Attachment(str(index), data), len(packed))
    client = client_of(np.frombuffer(packed, "u1")[None], 700, stream=attachment_stream("w"))
    return Pole(tmp_path / "spool").drain(client).pack().content()


@pytest.mark.parametrize("place", ["spool", "archive"])
def test_a_damaged_span_loses_only_its_own_attachments(tmp_path, outbox, place):
    def spoil(content):
        return flipped(content, content.index(b'"name":"3"'))

    archive = tmp_path / "archive"
    store_all(archive, unpack_all(spoil(outbox) if place == "spool" else outbox))
    if place == "archive":
        [file] = archive.glob("w@attachments/*/*.tpk")
        file.write_bytes(spoil(file.read_bytes()))
    with pytest.raises(FormatError, match="another copy"):
        read(archive, "w")
    with Archive(archive, salvage=True) as stored:
        assert "".join(one.name for one in stored.attachments()) == "0156789"
        assert "w@attachments" in stored.notices[0]
    assert "The rest is in" in refused("decompress", archive, tmp_path / "out", "--original")
    assert len(json.loads((tmp_path / "out" / "_index.json").read_text())) == 7
    assert json.loads(run("info", archive, "--json").out)["streams"][0]["damage"]


def test_a_producer_that_died_in_mid_attachment_hides_no_later_one(tmp_path, outbox):
    spans = unpack_all(outbox)
    later = replace(spans[0].stream, run="9" + spans[0].stream.run[1:])
    store_all(tmp_path / "archive", [spans[0], *(moved(span, later) for span in spans)])
    with Archive(tmp_path / "archive") as stored:
        assert "".join(one.name for one in stored.attachments()) == "010123456789"
        [notice] = stored.notices
    assert "only part of the last attachment" in notice
