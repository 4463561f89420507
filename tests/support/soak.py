"""Two uplinks and a ground under faults, and the judgement of the archive that results.

One uplink uses the link and the other file drop. Each carries a stream of every codec, with
an attachment before each block.
"""

import random
import threading
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np

from support.daemons import archive_files, endpoint, notes
from support.machine import FAULTS, Machine
from support.relay import Relay
from todpack import codec
from todpack.codec.internal import Kind, peek, read_header, read_receipt, split
from todpack.formats import Archive
from todpack.service import Producer

CODECS = {"default": "default-3", "budget": "budget-1%", "plain": "plain-3", "exact": "lossless"}
STREAMS = [f"{way}-{name}" for way in ("link", "drop") for name in CODECS]
LINK_FAULTS = ("link cut", "silent link cut")
DETECTORS, BLOCK, NOISE = 6, 150, 100.0
# A receipt is stored in steps of up to 0.4%.
_ROUNDING = 1.005
# Only a hang should reach this, however busy the machine is.
_PATIENCE = 240


def original(name, start, stop):
    blocks = []
    for index in range(start // BLOCK, -(-stop // BLOCK)):
        rng = np.random.default_rng([STREAMS.index(name), index])
        blocks.append(NOISE * rng.standard_normal((DETECTORS, BLOCK)))
    dtype = np.int32 if name == "link-exact" else np.float32
    return np.hstack(blocks)[:, start % BLOCK :][:, : stop - start].astype(dtype)


def attached(name, position):
    """Some are empty, and some as large as a few spans of samples."""
    chance = random.Random(f"{name} {position}")
    return chance.randbytes(chance.choice([0, 30, 30, 3000]))


def plan(count, seed):
    """Each kind of fault at each place in turn, in a random order."""
    places = ("link", "drop", "ground")
    kinds = [(place, fault) for fault in (*FAULTS, "kill", "power cut") for place in places]
    kinds += [("relay", fault) for fault in LINK_FAULTS]
    faults = [kinds[index % len(kinds)] for index in range(count)]
    random.Random(seed).shuffle(faults)
    return faults


class Soak:
    def __init__(self, launcher, folder, seed=0):
        self.folder, self.archive = folder.resolve(), folder.resolve() / "ground" / "archive"
        self.sent = {name: [] for name in STREAMS}  # the first and last position of each run
        self.suffered, self.machines = Counter(), {}
        self._launcher, self._seed = launcher, seed
        self._ingest, self._listen = {"link": endpoint(), "drop": endpoint()}, endpoint()
        self._calm, self._done, self._jobs = threading.Event(), threading.Event(), []
        self._pickup, self._inbox = self.folder / "drop/pickup", self.folder / "ground/inbox"

    def run(self, faults, ignored=()):
        """`ignored` names kinds of fsync that do nothing at the ground."""
        with Relay(self._listen, delay=0.005) as relay:
            self._start(relay.endpoint)
            self.machines["ground"].ignored = ignored
            for name, machine in self.machines.items():
                machine.faults += [fault for place, fault in faults if place == name]
            self._work(relay, [fault for place, fault in faults if place == "relay"])
        for machine in self.machines.values():
            # All is delivered, so all must outlast a last power cut.
            machine.restart(power_cut=True)
        for machine in self.machines.values():
            machine.stop()
            self.suffered += machine.suffered
            assert "Traceback" not in machine.log.read_text(), f"see {machine.log}"
        return self

    def _start(self, relay):
        ways = {"link": ["--ground", relay], "drop": ["--pickup", self._pickup]}
        streams = [f"--stream=*-{name}={label}" for name, label in CODECS.items()]
        settings = {"SEGMENT_SIZE": "64kB", "PICKUP_AFTER": "0.5", "LINK_TIMEOUT": "6"}
        settings["FLUSH_AFTER"] = "1"
        env = {f"TODPACK_UPLINK_{name}": value for name, value in settings.items()}
        commands = {
            way: [
                *("uplink", "--ingest", self._ingest[way], *out, *streams),
                *("--spool", self.folder / way / "spool", "--frame-samples", 512),
            ]
            for way, out in ways.items()
        }
        places = ("--listen", self._listen, "--inbox", self._inbox, "--archive", self.archive)
        for name, command in {**commands, "ground": ["ground", *places]}.items():
            root, chance = self.folder / name, self._chance(name)
            self.machines[name] = Machine(self._launcher, root, command, env, chance)

    def _chance(self, purpose):
        return random.Random(f"{self._seed} {purpose}")

    def _work(self, relay, cuts):
        machines = self.machines.values()
        with ThreadPoolExecutor(len(STREAMS) + 5) as pool:
            try:
                self._jobs += [pool.submit(self._serve, machine) for machine in machines]
                self._jobs.append(pool.submit(self._carry))
                producers = [pool.submit(self._produce, name) for name in STREAMS]
                cutter = pool.submit(self._cut, relay, cuts)
                self._jobs += [*producers, cutter]
                self._wait(lambda: len(cuts) + sum(len(one.faults) for one in machines))
                self._calm.set()
                self._wait(lambda: sum(not job.done() for job in [*producers, cutter]))
                self._wait(self._undelivered)
            finally:
                self._calm.set()
                self._done.set()
        for job in self._jobs:
            job.result()

    def _wait(self, remaining):
        before, since = None, time.monotonic()
        while now := remaining():
            for job in self._jobs:
                if job.done():
                    job.result()
            if now != before:
                before, since = now, time.monotonic()
            assert time.monotonic() - since < _PATIENCE, f"stuck with {now} to go"
            time.sleep(0.1)

    def _undelivered(self):
        """Looks in the order in which data moves, so that none slips past."""
        with self.machines["drop"].lock:
            parts = ("journal/*.raw", "outbox/*.tpk")
            files = [path for part in parts for path in self.folder.glob(f"*/spool/{part}")]
            return files + _marked(self._pickup) + _marked(self._inbox)

    def _serve(self, machine):
        while not self._done.is_set():
            machine.serve()

    def _produce(self, name):
        chance, position = self._chance(name), 0
        address = self._ingest[name.partition("-")[0]]
        # A second run ends the first one's file, so the last power cut always meets a finished one.
        while len(self.sent[name]) < 2 or not self._calm.is_set():
            first = position
            with Producer(address, name, 152.6, start=1.8e9, timeout=_PATIENCE) as producer:
                producer.send(np.zeros((DETECTORS, 0)), position=position)
                for _ in range(chance.choice([1, 2, 5, 30])):
                    ticks = {"tick": np.arange(position, position + BLOCK)}
                    block = original(name, position, position + BLOCK)
                    producer.attach("note", attached(name, position))
                    producer.send(block, ticks, position=position)
                    position += BLOCK
                    if self._calm.wait(chance.uniform(0, 0.5)):
                        break
            self.sent[name].append((first, position))

    def _cut(self, relay, cuts):
        chance = self._chance("relay")
        while cuts:
            due = relay.forwarded + chance.randrange(1, 8000)
            while relay.forwarded < due:
                if self._done.wait(0.01):
                    return
            relay.cut(silently=cuts[0] == "silent link cut")
            time.sleep(chance.uniform(0, 0.2))
            relay.mend()
            self.suffered[cuts.pop(0)] += 1

    def _carry(self):
        """Files go late, out of order and sometimes twice. The carrier syncs what it delivers."""
        chance = self._chance("carrier")
        pole, ground = self.machines["drop"], self.machines["ground"]
        while not self._done.wait(0.2):
            with pole.lock, ground.lock:
                for path in _marked(self._pickup) if self._inbox.is_dir() else []:
                    if chance.random() < 0.5 or (self._inbox / path.name).exists():
                        continue
                    pair = path, path.with_suffix(".sem")
                    for file in pair:
                        draft = self._inbox / ".arriving"
                        draft.write_bytes(file.read_bytes())
                        ground.disk.sync(draft)
                        draft.replace(self._inbox / file.name)
                    ground.disk.sync(self._inbox)
                    ground.disk.sync(ground.root)
                    if chance.random() < 0.9:
                        for file in pair:
                            with suppress(FileNotFoundError):
                                file.unlink()


def _marked(folder):
    return [path for path in sorted(folder.glob("*.tpk")) if path.with_suffix(".sem").exists()]


def judge(archive, sent):
    """Asserts that the archive is what was sent. Returns the largest error over its receipt."""
    spans, worst = defaultdict(list), 0.0
    for path in archive_files(archive):
        content, decoder = path.read_bytes(), codec.Decoder()
        blocks = decoder.decode(content)
        decoder.finish()
        if path.parents[1].name.endswith("@attachments"):
            continue
        frames = [record for record in split(content) if peek(record)[0] is Kind.FRAME]
        frames = [frame for frame in frames if not read_header(frame).is_channel]
        for block, frame in zip(blocks, frames, strict=True):
            start, stop = block.position, block.position + block.data.shape[1]
            spans[block.stream.name].append((start, stop, block.stream.run))
            worst = max(worst, _judge_values(block, read_receipt(frame), f"{path} at {start}"))
    for name, runs in sent.items():
        found = _coverage(spans.pop(name, []))
        lacks, extra = (
            sorted(Counter(runs) - Counter(found)),
            sorted(Counter(found) - Counter(runs)),
        )
        assert found == runs, f"the coverage of {name} has {extra} in place of {lacks}"
        _judge_attachments(archive, name, runs[-1][1])
    assert not spans, f"nobody sent {list(spans)}"
    assert not notes(archive), notes(archive)
    damaged = [*archive.glob(".damaged/*"), *archive.parents[1].glob("*/spool/damaged/*")]
    assert not damaged, f"sound data was called damaged: {damaged}"
    return worst


def _judge_attachments(archive, name, stop):
    with Archive(archive, stream=name) as stored:
        found = [(one.position, one.time, one.data) for one in stored.attachments()]
    sent = [(at, 1.8e9 + at / 152.6, attached(name, at)) for at in range(0, stop, BLOCK)]
    assert found == sent, f"the attachments of {name} differ"


def _judge_values(block, receipt, where):
    name, ticks = block.stream.name, block.position + np.arange(block.data.shape[1])
    truth = original(name, ticks[0], ticks[-1] + 1)
    assert np.array_equal(block.channels["tick"], ticks), f"wrong ticks in {where}"
    assert np.array_equal(block.times, 1.8e9 + ticks / 152.6), f"wrong times in {where}"
    if name.endswith("exact"):
        assert block.data.tobytes() == truth.tobytes(), f"wrong values in {where}"
        return 0.0
    error = np.sqrt(np.mean((block.data.astype(float) - truth) ** 2, axis=1))
    assert np.all(error <= _ROUNDING * receipt.error), f"errors beyond the receipt in {where}"
    assert 0 < error.max() < NOISE / 2, f"no lossy codec makes the errors in {where}"
    return float(np.max(error[error > 0] / receipt.error[error > 0]))


def _coverage(spans):
    """Joins the spans of a run that follow each other exactly, so a repeat or a hole shows."""
    joined = []
    for start, stop, run in sorted(spans):
        if joined and joined[-1][1:] == (start, run):
            start = joined.pop()[0]
        joined.append((start, stop, run))
    return [(start, stop) for start, stop, _ in joined]
