"""Two uplinks and a ground under faults, and the judgement of the archive that results.

One uplink uses the link and the other file drop. Each carries a stream of every codec, with
an attachment before each block. Both have a quota, an urgent stream and a kept copy. Meanwhile
stretches are requested, and the kept copies are merged into the archive, often only in part.
"""

import os
import random
import shutil
import threading
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import numpy as np

from support.daemons import archive_files, endpoint, notes
from support.machine import FAULTS, Machine
from support.relay import Relay
from todpack import codec
from todpack.codec.internal import Kind, peek, read_header, read_receipt, split
from todpack.formats import Archive
from todpack.formats.internal import merge_kept
from todpack.service import Producer
from todpack.service._ground.requests import make
from todpack.service._ground.requests.records import read_records

CODECS = {"default": "default-3", "budget": "budget-1%", "plain": "plain-3", "exact": "lossless"}
WAYS = ("link", "drop")
STREAMS = [f"{way}-{name}" for way in WAYS for name in (*CODECS, "shared")]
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


class Interrupted(BaseException):
    pass


class Soak:
    def __init__(self, launcher, folder, seed=0):
        self.folder, self.archive = folder.resolve(), folder.resolve() / "ground" / "archive"
        self.sent = {name: [] for name in STREAMS}  # the first and last position of each run
        self.suffered, self.machines = Counter(), {}
        self.requested = {}  # by id: the stream, the detectors and the samples
        self.merged_away, self.merges = {}, 0  # the contents of first copies that a merge removed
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
            # An analyst's commands run in this process, on the ground's disk.
            with patch.object(os, "fsync", self._fsync), patch.object(make, "_TAKING_SECONDS", 0):
                self._work(
                    relay, [fault for place, fault in faults if place == "relay"], not ignored
                )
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
        settings |= {"FLUSH_AFTER": "1", "QUOTA": "1MB/s", "QUOTA_WINDOW": "10"}
        settings["STREAMS"] = '{"*-exact": {"priority": 1}}'
        env = {f"TODPACK_UPLINK_{name}": value for name, value in settings.items()}
        commands = {
            way: [
                *("uplink", "--ingest", self._ingest[way], *out, *streams),
                *("--spool", self.folder / way / "spool", "--frame-samples", 512),
                *("--keep", self.folder / way / "kept"),
            ]
            for way, out in ways.items()
        }
        places = ("--listen", self._listen, "--inbox", self._inbox, "--archive", self.archive)
        for name, command in {**commands, "ground": ["ground", *places]}.items():
            root, chance = self.folder / name, self._chance(name)
            self.machines[name] = Machine(self._launcher, root, command, env, chance)

    def _chance(self, purpose):
        return random.Random(f"{self._seed} {purpose}")

    def _work(self, relay, cuts, has_analyst):
        machines = self.machines.values()
        with ThreadPoolExecutor(len(STREAMS) + 6) as pool:
            try:
                self._jobs += [pool.submit(self._serve, machine) for machine in machines]
                self._jobs.append(pool.submit(self._carry))
                producers = [pool.submit(self._produce, name) for name in STREAMS]
                cutter = pool.submit(self._cut, relay, cuts)
                analysts = [pool.submit(self._analyse)] if has_analyst else []
                self._jobs += [*producers, cutter, *analysts]
                self._wait(lambda: len(cuts) + sum(len(one.faults) for one in machines))
                self._calm.set()
                self._wait(lambda: sum(not job.done() for job in [*producers, cutter, *analysts]))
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
            parts = ("journal/*.raw", "outbox*/*.tpk")
            files = [path for part in parts for path in self.folder.glob(f"*/spool/{part}")]
            files += _marked(self._pickup) + _marked(self._inbox)
        with self.machines["ground"].lock:
            return files + [one.id for one in read_records(self.archive) if one.state == "waiting"]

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

    def _fsync(self, descriptor):
        self._syncs_left -= 1
        if not self._syncs_left:
            raise Interrupted
        self.machines["ground"].disk.sync(Path(f"/proc/self/fd/{descriptor}"))

    def _analyse(self):
        chance, pause = self._chance("analyst"), 0.3
        while not self._done.wait(pause):
            if self._calm.is_set() and len(self.requested) >= 4 and self.merges:
                return
            began = time.monotonic()
            if len(self.requested) // 3 > self.merges:
                self._merge(chance.choice(WAYS), chance.choice([0, chance.randrange(1, 40)]))
            else:
                self._request(chance.choice(STREAMS), chance)
            # The ground waits meanwhile, and the archive grows.
            pause = max(0.2, time.monotonic() - began)

    def _request(self, name, chance):
        first, self._syncs_left = (
            chance.randrange(max([BLOCK, *(b for _, b in self.sent[name])])),
            0,
        )
        samples, rows = slice(first, first + chance.randrange(1, 900)), chance.choice([":", "1:4"])
        with self.machines["ground"].lock, suppress(codec.InputError, codec.FormatError):
            if any(self.archive.glob(f"{name}/*/*.tpk")):
                made, _ = make.make_request(
                    self.archive, stream=name, detectors=[rows], samples=samples
                )
                [record] = [one for one in read_records(self.archive) if one.id == made.id]
                self.requested[made.id] = name, rows, record.request.stretches

    def _merge(self, way, syncs):
        """Of a copy of the kept disk as it is now. With `syncs`, it is killed at that one."""
        shipped, self._syncs_left = self.folder / "shipped", syncs
        shutil.rmtree(shipped, ignore_errors=True)
        with self.machines[way].lock, suppress(shutil.Error, FileNotFoundError):
            shutil.copytree(self.folder / way / "kept", shipped)
        with self.machines["ground"].lock:
            before = {}
            for path in archive_files(self.archive):
                with suppress(FileNotFoundError):
                    before[path] = path.read_bytes()
            with suppress(Interrupted, codec.InputError):
                merge_kept(shipped, self.archive, lambda *frame: None, lambda *progress: None)
            gone = {path: content for path, content in before.items() if not path.exists()}
            self.merged_away |= {(path, len(content)): content for path, content in gone.items()}
        self.merges += 1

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
                for path in self._inbox.glob("*.request") if self._pickup.is_dir() else []:
                    with suppress(FileNotFoundError):
                        (draft := self._pickup / ".arriving").write_bytes(path.read_bytes())
                        pole.disk.sync(draft)
                        draft.replace(self._pickup / path.name)
                        pole.disk.sync(self._pickup)
                        if chance.random() < 0.9:
                            path.unlink()


def _marked(folder):
    return [path for path in sorted(folder.glob("*.tpk")) if path.with_suffix(".sem").exists()]


def judge(soak):
    """Asserts that the archive is what was sent, and merges the rest into it.

    Returns the largest error over its receipt, and the share of samples that end up exact.
    """
    worst = _judge_first_copies(soak.archive, soak.sent, soak.merged_away)
    records = {record.id: record for record in read_records(soak.archive)}
    is_exact = _judge_best_versions(soak)
    for request, (name, rows, stretches) in soak.requested.items():
        # Only a failed write leaves a hole in a kept copy. Old records are removed.
        record = records.get(request)
        assert record or len(records) >= 200, f"request {request} is forgotten"
        if record and record.reason:
            assert "not in the kept copy" in record.reason, record
            assert any(fault.startswith("failed") for fault in soak.suffered), record
        elif record:
            chosen = is_exact[name][1:4] if rows == "1:4" else is_exact[name]
            assert all(chosen[:, a:b].all() for _, a, b in stretches), f"{record} is not exact"
    for way in WAYS:
        merged = merge_kept(
            soak.folder / way / "kept", soak.archive, lambda *a: None, lambda *a: None
        )
        assert not merged.faults, merged.faults
    after = _judge_best_versions(soak)
    assert all(after[name][is_exact[name]].all() for name in STREAMS), "a merge lost exact samples"
    return worst, float(np.hstack(list(after.values())).mean())


def _judge_best_versions(soak):
    """What a reader gets has each sample once, and in its place. Returns which are exact."""
    is_exact = {}
    for name, runs in soak.sent.items():
        with Archive(soak.archive, stream=name) as stored:
            blocks = list(stored.chunks())
        ticks = np.hstack([block.channels["tick"] for block in blocks])
        assert np.array_equal(ticks, np.arange(runs[-1][1])), f"a reader gets wrong ticks of {name}"
        errors = np.hstack([block.data for block in blocks]) - original(name, 0, len(ticks))
        assert np.abs(errors).max() < 3 * NOISE, f"a reader gets wrong values of {name}"
        assert np.sqrt(np.mean(errors**2)) < NOISE / 2, f"a reader gets wrong values of {name}"
        _judge_attachments(soak.archive, name, runs[-1][1])
        is_exact[name] = errors == 0
    return is_exact


def _judge_first_copies(archive, sent, merged_away):
    """Without the upgrades, which would hide a span that never came by itself."""
    spans, removed, worst = defaultdict(list), defaultdict(set), 0.0
    files = [(path, path.read_bytes(), False) for path in archive_files(archive)]
    files += [(path, content, True) for (path, _), content in merged_away.items()]
    for path, content, is_removed in files:
        decoder = codec.Decoder()
        blocks = decoder.decode(content)
        if not is_removed:
            decoder.finish()
        if path.parents[1].name.endswith("@attachments"):
            continue
        frames = [record for record in split(content) if peek(record)[0] is Kind.FRAME]
        frames = [frame for frame in frames if not read_header(frame).is_channel]
        for block, frame in zip(blocks, frames, strict=True):
            start, stop = block.position, block.position + block.data.shape[1]
            span, name = (start, stop, block.stream.run), block.stream.name
            removed[name].add(span) if is_removed else spans[name].append(span)
            worst = max(worst, _judge_values(block, read_receipt(frame), f"{path} at {start}"))
    for name, runs in sent.items():
        # A span that comes again after a merge has removed it is stored again, beneath the upgrade.
        held = spans.pop(name, [])
        found = _coverage([*held, *removed[name].difference(held)])
        lacks, extra = (
            sorted(Counter(runs) - Counter(found)),
            sorted(Counter(found) - Counter(runs)),
        )
        assert found == runs, f"the coverage of {name} has {extra} in place of {lacks}"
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
