"""A DAQ that retries, carries on or drops, against an uplink's parts behind a real socket."""

import json
import subprocess
import sys
import threading
from contextlib import contextmanager

import numpy as np
import pytest
import zmq

from support.daemons import counts, endpoint
from support.pipeline import EXACT, Pole, store_all, unpack_all
from todpack.codec import InputError, Settings
from todpack.formats import Archive
from todpack.formats.internal import export, summarise
from todpack.service import Producer, ServiceError
from todpack.service._protocol.ingest_messages import to_json
from todpack.service._protocol.ingest_server import IngestServer

pytestmark = pytest.mark.usefixtures("quick_disk")
START = 1.8e9
DATA = counts(2, 1000) + 10_000 * np.arange(1000, dtype="int32")
BLOCKS = np.split(DATA, 10, axis=1)
# Two blocks fit, and a third does not.
TIGHT = {"start": START, "buffer_bytes": 3200}


class ThreadedUplink:
    def __init__(self, folder, settings=EXACT):
        self.endpoint, self.archive = endpoint(), folder / "archive"
        self.pole = Pole(folder / "spool", settings)
        self.refuses = None

    @contextmanager
    def serving(self):
        def serve():
            server = self.pole.ingest_server
            while not done.is_set():
                while socket.poll(0 if server.batches else 5):
                    sender, *parts = socket.recv_multipart()
                    if self.refuses and self.refuses in parts[0]:
                        parts = [parts[0].replace(b'"int32"', b'"text"')]
                    server.receive(sender, parts)
                for batch in server.batches:
                    self.pole.spool.journal.store(batch)
                for sender, reply in server.end_round(len(server.batches)):
                    socket.send_multipart([sender, to_json(reply)])

        with zmq.Context() as context, context.socket(zmq.ROUTER) as socket:
            socket.linger = 0
            socket.bind(self.endpoint)
            done, thread = threading.Event(), threading.Thread(target=serve)
            thread.start()
            try:
                yield
            finally:
                done.set()
                thread.join()

    def stored(self):
        store_all(self.archive, unpack_all(self.pole.pack().content()))
        blocks = list(Archive(self.archive).chunks())
        times = np.hstack([block.times for block in blocks])
        [summary] = summarise(self.archive)
        breaks = [(found.kind, found.samples) for found in summary.timeline.breaks]
        data = np.hstack([block.data for block in blocks])
        return np.rint((times - START) * 100).astype(int), data, breaks


@pytest.fixture
def uplink(tmp_path):
    return ThreadedUplink(tmp_path)


def finish(uplink, producer, *blocks):
    producer._timeout = 60
    with uplink.serving():
        producer.flush()
        for block in blocks:
            producer.send(block)
        producer.close()


def refuse(producer, block, error=ServiceError, **arguments):
    with pytest.raises(error):
        producer.send(block, **arguments)


def full(uplink, **options):
    producer = Producer(uplink.endpoint, "w", 100, timeout=0, **TIGHT, **options)
    producer.send(BLOCKS[0])
    producer.send(BLOCKS[1])
    return producer


def check(uplink, breaks, samples):
    positions, data, found = uplink.stored()
    np.testing.assert_array_equal(data, DATA[:, positions])
    assert (found, len(positions)) == (breaks, samples)


@pytest.mark.parametrize(
    ("refused", "then", "breaks", "samples"),
    [
        ([2, 2], [BLOCKS[2], BLOCKS[3]], [], 400),
        ([2], [BLOCKS[2].copy(order="F")], [], 300),
        ([2], [DATA[:, 200:250], DATA[:, 250:300], BLOCKS[3]], [], 400),
        ([2], [DATA[:, 200:400]], [], 400),
        ([2, 3, 4], BLOCKS[2:6], [], 600),
        ([2], [BLOCKS[3]], [("gap", 100)], 300),
        ([2, 2, 3, 3, 4], [BLOCKS[4], BLOCKS[5]], [("gap", 200)], 400),
        ([2], [DATA[:, 200:250], BLOCKS[3]], [("gap", 50)], 350),
    ],
    ids=["same", "copy", "halves", "grown", "backlog", "goes on", "gives up", "half lost"],
)
def test_a_retry_leaves_no_gap_and_going_on_does(uplink, refused, then, breaks, samples):
    producer = full(uplink)
    for index in refused:
        refuse(producer, BLOCKS[index])
    finish(uplink, producer, *then)
    check(uplink, breaks, samples)


def test_a_buffer_that_is_filled_anew_is_a_new_block(uplink):
    producer, buffer = full(uplink), BLOCKS[2].copy()
    refuse(producer, buffer)
    buffer[:] = BLOCKS[3]
    finish(uplink, producer, buffer)
    check(uplink, [("gap", 100)], 300)


@pytest.mark.parametrize(
    ("then", "breaks", "samples"),
    [(DATA[:, :800], [], 800), (DATA[:, 200:800], [], 800), (DATA[:, 800:], [("gap", 600)], 400)],
)
def test_a_block_that_was_partly_taken(uplink, then, breaks, samples):
    producer = Producer(uplink.endpoint, "w", 100, timeout=0, **TIGHT)
    refuse(producer, DATA[:, :800])
    assert producer.position == 200
    finish(uplink, producer, then)
    check(uplink, breaks, samples)


@pytest.mark.parametrize("is_mended", [False, True])
def test_a_bad_block_keeps_its_place(uplink, is_mended):
    bad = [
        (BLOCKS[1][:1], {}),
        (BLOCKS[2].T, {}),
        (np.ma.masked_greater(BLOCKS[3], 3_500_000), {}),
        (BLOCKS[4] + 1j, {}),
        ([BLOCKS[5][0], BLOCKS[5][1, :7]], {}),
        (BLOCKS[6], {"channels": {"az": [1]}}),
        (BLOCKS[7], {"channels": {"time": np.full(100, 1e18)}}),
        (BLOCKS[8], {"position": 1 << 58}),
    ]
    with uplink.serving(), Producer(uplink.endpoint, "w", 100, detectors=2, start=START) as daq:
        daq.send(BLOCKS[0])
        for index, (block, arguments) in enumerate(bad, 1):
            refuse(daq, block, InputError, **arguments)
            if is_mended:
                daq.send(BLOCKS[index])
        daq.send(BLOCKS[9])
    check(uplink, *(([], 1000) if is_mended else ([("gap", 800)], 200)))


def test_equal_blocks_are_retries_unless_a_channel_or_a_position_tells(uplink, caplog):
    producer, flat = (
        Producer(uplink.endpoint, "w", 100, timeout=0, **TIGHT),
        np.zeros((1, 100), "i4"),
    )
    for _ in range(2):
        producer.send(flat, {"n": np.zeros(100, "i4")})
    for count, position in [(0, 200), (0, 200), (1, 300), (2, 400)]:
        refuse(producer, flat, channels={"n": np.full(100, count, "i4")})
        assert producer._refusals._latest.position == position
    assert caplog.text.count("equal blocks cannot be told from retries") == 1
    producer._timeout = 60
    with uplink.serving(), producer:
        producer.send(flat, {"n": np.full(100, 2, "i4")}, position=500)
    assert uplink.stored()[2] == [("gap", 300)]


@pytest.mark.parametrize("settings", [EXACT, Settings(bits=3), Settings(max_noise=0.01)])
@pytest.mark.parametrize("goes_on", [False, True])
def test_dropped_blocks_are_counted_and_are_a_gap(tmp_path, settings, goes_on):
    uplink = ThreadedUplink(tmp_path, settings)
    producer = Producer(uplink.endpoint, "w", 100, when_full="drop", **TIGHT)
    for block in BLOCKS[:9]:
        producer.send(block)
    assert (producer.dropped, producer.position) == (700, 900)
    finish(uplink, producer, *BLOCKS[9:] * goes_on)
    positions, data, breaks = uplink.stored()
    assert positions.tolist() == [*range(200), *(range(900, 1000) if goes_on else [899])]
    assert breaks == [("gap", producer.dropped)] == [("gap", 700 if goes_on else 699)]
    # Neighbouring samples differ by 10,000.
    np.testing.assert_allclose(data, DATA[:, positions], atol=0 if settings is EXACT else 4000)


def test_a_dropped_block_s_detectors_hold_for_the_next(uplink):
    producer = full(uplink, when_full="drop", detectors=["a", "b"])
    producer.send(BLOCKS[2], detectors=["c", "d"])
    finish(uplink, producer, BLOCKS[3])
    check(uplink, [("gap", 100)], 300)
    assert [block.names for block in Archive(uplink.archive).chunks()] == [("a", "b"), ("c", "d")]


def test_one_producer_s_refusal_or_close_leaves_the_others_alone(uplink):
    uplink.refuses = b'"name":"bad"'
    good, bad, brief = (Producer(uplink.endpoint, n, 100, **TIGHT) for n in ("w", "bad", "x"))
    with uplink.serving(), good:
        good.send(BLOCKS[0])
        bad.send(BLOCKS[0])
        with pytest.raises(ServiceError, match="refused the data"):
            bad.close()
        brief.close()
        good.send(BLOCKS[1])
    check(uplink, [], 200)
    assert "todpack producer" not in [thread.name for thread in threading.enumerate()]


MANY = """
import os, resource, sys, threading
from todpack.codec import InputError
from todpack.service import Producer
resource.setrlimit(resource.RLIMIT_NOFILE, (1024, 1024))
producers = [Producer(sys.argv[1], f"hk{n}", 1, timeout=60) for n in range(500)]
for producer in producers:
    producer.send([1])
print(threading.active_count(), flush=True)
if not os.fork():
    try:
        producers[0].send([2])
    except InputError:
        with Producer(sys.argv[1], "child", 1, timeout=60) as own:
            own.send([3])
    sys.exit()
os.wait()
for producer in producers:
    producer.flush()
"""


def test_500_producers_share_one_thread_and_a_forked_child_makes_its_own(uplink):
    with uplink.serving():
        command = [sys.executable, "-c", MANY, uplink.endpoint]
        assert subprocess.check_output(command, text=True, timeout=120) == "2\n"
    runs = uplink.pole.spool.journal.runs.values()
    held = sorted((run.stream.name, run.pending) for run in runs)
    assert held == sorted([("child", 1), *((f"hk{n}", 1) for n in range(500))])


def nested(depth):
    return {"a": nested(depth - 1)} if depth else 1


UNREADABLE = [
    ({"rate": 1e-300}, 0, None),
    ({"rate": 1e300, "start": 0.0}, 0, None),
    ({"rate": 1e7}, 0, None),
    ({"start": 1.8e18}, 0, None),
    ({"start": -1e300}, 0, None),
    ({"units": "K\0"}, 0, None),
    ({"names": ["x" * 2000]}, 0, None),
    ({"meta": nested(150)}, 0, None),
    ({}, 1 << 58, None),
    ({}, -(1 << 58), None),
    ({}, 0, np.array([1.8e18, 1.8e18])),
    ({}, 0, np.array([START, np.inf])),
    ({}, 0, np.array([START, START], "float32")),
]


@pytest.mark.parametrize(("fields", "position", "times"), UNREADABLE)
def test_what_could_not_be_read_is_refused_at_both_ends(fields, position, times):
    fields = {"rate": 100.0, "start": START, **fields}
    sides = {} if times is None else {"time": times}
    options = {key.replace("names", "detectors"): value for key, value in fields.items()}
    with pytest.raises(InputError), Producer(endpoint(), "w", timeout=0, **options) as producer:
        producer.send([1, 2], sides, position=position)

    server, head = IngestServer(lambda session: 0), {"todpack": 1, "session": "session-1"}
    channels = {name: values.dtype.name for name, values in sides.items()}
    stream = {"name": "w", "detectors": 1, "dtype": "uint8", "channels": channels, **fields}
    opening = {**head, "type": "open", "sequence": 0, "stream": stream}
    data = {**head, "type": "data", "sequence": 0, "position": position, "samples": 2}
    server.receive(b"", [json.dumps(opening).encode()])
    server.receive(b"", [json.dumps(data).encode(), b"12", *(s.tobytes() for s in sides.values())])
    assert not server.batches
    assert "refused" in [reply.type for _, reply in server.end_round(0)]


@pytest.mark.parametrize(
    ("options", "dtype"),
    [
        ({"rate": 1e-9, "start": -8e10}, "bool"),
        ({"rate": 2e6, "start": START, "meta": nested(128)}, "longdouble"),
        ({"rate": 1e8, "start": 0, "meta": {"x": float("nan"), "y": 10**400}}, "uint64"),
        ({"rate": 100, "start": 8.9e10, "detectors": ["", ""], "units": "\n"}, "float16"),
    ],
)
def test_the_extremes_that_are_acknowledged_read_back(uplink, tmp_path, options, dtype):
    data = np.abs(counts(2, 100)).astype(dtype)
    with uplink.serving(), Producer(uplink.endpoint, "../a.tpk", timeout=60, **options) as daq:
        daq.send(data, {"data": data[0], "": data[1]})
    assert uplink.stored()[2] == []
    export(Archive(uplink.archive), tmp_path / "out.npz", False, lambda *_: None)
    with np.load(tmp_path / "out.npz") as file:
        np.testing.assert_array_equal(file["data"], data)
        assert (np.diff(file["time"]) > 0).all()
