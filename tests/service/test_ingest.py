"""The uplink's ingest socket, spoken to as a foreign program would."""

import json
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
import zmq

from support import ROOT
from support.daemons import Site, archived, counts, joined, notes, until
from todpack.codec import InputError
from todpack.service import Producer, ServiceError

STREAM = {"name": "raw", "detectors": 2, "dtype": "int16", "rate": 10}


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with Site(tmp_path_factory.mktemp("ingest")) as site:
        site.ground()
        site.pole = site.uplink("--lossless", flush_after=1).ready()
        yield site


@pytest.fixture
def ask(running):
    def ask(header, *parts):
        if isinstance(header, dict):
            header = json.dumps({"todpack": 1, **header}).encode()
        socket.send_multipart([header, *parts])
        assert socket.poll(60_000)
        return socket.recv_json()

    with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        socket.linger = 0
        socket.connect(running.ingest)
        yield ask


def test_bad_messages_get_their_reason_and_the_session_goes_on(running, ask):
    opening = {"type": "open", "session": "bad-messages", "sequence": 0, "stream": STREAM}
    data = {"type": "data", "session": "bad-messages", "sequence": 0, "position": 0, "samples": 3}
    assert ask(data, bytes(12))["type"] == "reopen"
    assert ask(opening)["next"] == 0
    for message, reason in [
        ([b"\x80\x04pickle"], "Invalid JSON"),
        ([b""], "Invalid JSON"),
        ([b"[" * 100_000], "Invalid JSON"),
        ([{**opening, "todpack": 2}], "todpack: Input should be 1"),
        ([{**opening, "session": "../x"}], "session"),
        ([{**opening, "stream": {**STREAM, "dtype": "O"}}], "real numbers"),
        ([{**opening, "stream": {**STREAM, "name": "a\nb"}}], "printable"),
        ([{**opening, "stream": {**STREAM, "rate": None}}], "no rate"),
        ([{**opening, "stream": {**STREAM, "detectors": 3}}], "another stream"),
        ([{**opening, "sequence": 2**62 - 1}], "sequence"),
        ([{**data, "samples": -1}, b""], "samples"),
        ([data], "3 samples take [12]"),
        ([data, bytes(11)], "3 samples take [12]"),
        ([{**data, "samples": 5_000_000}, bytes(20_000_000)], "over the limit"),
        ([{**data, "crc32": 1}, bytes(12)], "crc32"),
    ]:
        assert reason in ask(*message)["reason"]
    assert ask(data, bytes(12))["next"] == 1
    until(lambda: running.pole.status.refusals == 15)
    assert "refused" in running.pole.status.alarms


def test_a_foreign_sender_may_use_big_endian_and_never_close(running, ask):
    stream = {**STREAM, "name": "foreign", "dtype": ">i2", "channels": {"az": ">f8"}}
    block, az = counts(2, 3, dtype=">i2"), np.arange(3, dtype=">f8")
    ask({"type": "open", "session": "big-endian", "sequence": 0, "stream": stream})
    data = {"type": "data", "session": "big-endian", "sequence": 0, "position": 0, "samples": 3}
    for _ in range(2):
        assert ask(data, block.tobytes(), az.tobytes())["next"] == 1
    [stored] = until(lambda: list(archived(running.archive, "foreign")))
    np.testing.assert_array_equal(stored.data, block)
    np.testing.assert_array_equal(stored.channels["az"], az)


def test_the_documented_cpp_sender_works(running, tmp_path):
    source = re.search(r"```cpp\n(.*?)```", (ROOT / "docs/protocol.md").read_text(), re.DOTALL)[1]
    (tmp_path / "daq.cpp").write_text(source)
    build = ["c++", "-std=c++17", "daq.cpp", "-o", "daq", "-lzmq"]
    probe = {"input": b"#include <zmq.h>", "capture_output": True}
    if not shutil.which("c++") or subprocess.run(["c++", "-E", "-xc++", "-"], **probe).returncode:
        pytest.skip("needs a C++ compiler and libzmq's headers: install g++ and libzmq3-dev")
    subprocess.run(build, cwd=tmp_path, check=True)
    subprocess.run([tmp_path / "daq", running.ingest], check=True, timeout=60)
    running.pole.drained()
    np.testing.assert_array_equal(
        joined(running.archive, "cpp"), [np.arange(3000), -np.arange(3000)]
    )


@pytest.mark.parametrize("dtype", ["bool", "uint8", ">i4", "int64", "float16", "float64"])
def test_any_array_arrives_as_it_was_when_sent(running, dtype):
    data = np.asfortranarray(counts(3, 50).astype(dtype))
    buffer, name = data.copy(order="F"), f"typed {dtype}"
    with Producer(running.ingest, name, 10, buffer_bytes=200) as producer:
        producer.send(buffer[:, :0])
        producer.send(buffer)
        buffer[:] = 0
    running.pole.drained()
    np.testing.assert_array_equal(joined(running.archive, name), data)


def test_times_gaps_channels_and_changed_detectors(running):
    data, az = counts(3, 10), {"az": np.arange(10.0)}
    with Producer(running.ingest, "timeline", 10, detectors=["a", "b", "c"]) as producer:
        producer.send(data, az, start=1000.0)
        producer.send(data, az, start=1005.0)
        with pytest.raises(InputError, match="2 rows and the stream 3"):
            producer.send(data[:2], az)
        producer.send(data[:2], az, detectors=["a", "c"])
        producer.send(data[:2], az, position=65)
        assert producer.position == 75
    running.pole.drained()
    blocks = list(archived(running.archive, "timeline"))
    assert [block.times[0] for block in blocks] == [1000, 1005, 1006, 1006.5]
    assert ["".join(block.names) for block in blocks] == ["abc", "abc", "ac", "ac"]
    assert len({block.stream.run for block in blocks}) == 3
    assert all((block.channels["az"] == az["az"]).all() for block in blocks)
    assert {"gap", "overlap"} <= {note["kind"] for note in notes(running.archive)}
    until(lambda: getattr(running.pole.status.streams.get("timeline"), "overlaps", 0) == 1)
    assert running.pole.status.streams["timeline"].gaps == 1


def test_an_empty_block_s_detectors_and_time_hold_for_the_next(running):
    data = counts(2, 10)
    with Producer(running.ingest, "empty", 10, detectors=["a", "b"], start=1000.0) as producer:
        producer.send(data)
        producer.send(data[:, :0], detectors=["c", "d"], start=1005.0)
        producer.send(data)
    running.pole.drained()
    found = [(block.names, block.times[0]) for block in archived(running.archive, "empty")]
    assert found == [(("a", "b"), 1000), (("c", "d"), 1005)]


@pytest.mark.parametrize("ending", ["p.flush(); os._exit(0)", "pass"])
def test_samples_of_a_producer_that_never_closes_get_home(running, ending):
    script = (
        "import os; from todpack.service import Producer;"
        f"p = Producer({running.ingest!r}, {ending!r}, 10); p.send([[1, 2, 3]]); {ending}"
    )
    subprocess.run([sys.executable, "-c", script], check=True, timeout=90)
    assert until(lambda: list(archived(running.archive, ending)))[0].data.tolist() == [[1, 2, 3]]


def test_a_producer_on_the_wrong_socket_is_told(running):
    with (
        pytest.raises(ServiceError, match="--ingest"),
        Producer(running.link, "w", 1, timeout=60) as p,
    ):
        p.send([1.0])
