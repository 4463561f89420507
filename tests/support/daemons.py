"""Real daemons on loopback, and a reader of what they stored."""

import os
import random
import signal
import socket
import subprocess
import time
from itertools import cycle
from pathlib import Path

import numpy as np

from support import TODPACK
from support.forked import Forked
from todpack import codec
from todpack.codec._container.records import Kind, peek, read_note, split
from todpack.formats.internal import run_file
from todpack.service import ServiceError
from todpack.service._daemon.status import read_status

# A port is free until its daemon has started, so each of pytest's workers draws from its own.
_FIRST_PORT = 10_000 + 4000 * (int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:]) % 5)
_PORTS = cycle(random.SystemRandom().sample(range(_FIRST_PORT, _FIRST_PORT + 4000), 4000))


def free_port():
    """Below the range that the system gives to outgoing connections, so it stays free."""
    while True:
        port = next(_PORTS)
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        return port


def endpoint():
    return f"tcp://127.0.0.1:{free_port()}"


def until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
    return result


class DaemonProcess:
    """A command that can be killed and started again."""

    def __init__(self, folder, command, env=None, cwd=None, is_forked=False):
        self._is_forked = is_forked
        self.folder = Path(folder)
        self.command = list(map(str, command))
        self.log_file = self.folder.with_name(self.folder.name + ".log")
        self._options = {"env": {**os.environ, "NOTIFY_SOCKET": "", **(env or {})}, "cwd": cwd}
        self.start()

    def start(self):
        with self.log_file.open("ab") as log:
            if self._is_forked:
                self.process = Forked(self.command[len(TODPACK) :], log.name, **self._options)
            else:
                self.process = subprocess.Popen(self.command, stderr=log, **self._options)
        return self

    @property
    def log(self):
        return self.log_file.read_text()

    @property
    def status(self):
        return read_status(self.folder)

    def is_ready(self):
        assert self.process.poll() is None, self.log
        try:
            status = self.status
        except ServiceError:
            return False
        return (status.state, status.pid) == ("running", self.process.pid)

    def ready(self):
        until(self.is_ready, 300)
        return self

    def kill(self):
        self.process.kill()
        self.process.wait()
        return self

    def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        assert self.process.wait(90) == 0, self.log
        return self

    def drained(self, seconds=90):
        """Wait until an uplink's spool is empty."""
        until(lambda: self.is_ready() and not spooled(self.folder), seconds)
        return self


def spooled(spool):
    return [path for part in ("journal", "outbox*") for path in spool.glob(f"{part}/*")]


class Site:
    """Starts daemons under one folder, and leaves none running. Forked ones start at once."""

    def __init__(self, folder, is_forked=True):
        self._is_forked = is_forked
        self.folder = Path(folder)
        self.archive = self.folder / "archive"
        self.ingest, self.link, self.publish = endpoint(), endpoint(), endpoint()
        self.daemons = []

    def run(self, folder, *arguments, **options):
        self.daemons.append(
            DaemonProcess(folder, [*TODPACK, *arguments], is_forked=self._is_forked, **options)
        )
        return self.daemons[-1]

    def uplink(self, *flags, spool="spool", ingest=None, ground=None, **settings):
        way_out = () if "--pickup" in flags else ("--ground", ground or self.link)
        env = {f"TODPACK_UPLINK_{name.upper()}": str(value) for name, value in settings.items()}
        places = ("--ingest", ingest or self.ingest, *way_out, "--spool", self.folder / spool)
        return self.run(self.folder / spool, "uplink", *places, *flags, env=env)

    def ground(self, *flags):
        places = ("--listen", self.link, "--archive", self.archive)
        return self.run(self.archive, "ground", *places, *flags)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for daemon in self.daemons:
            daemon.kill()
        for daemon in self.daemons:
            assert "Traceback" not in daemon.log, daemon.log


def archive_files(archive):
    """The spans as they first came, without upgrades."""
    files = (
        path for path in Path(archive).glob("[!.]*/*/*.tpk") if not run_file(path.name).is_upgrade
    )
    return sorted(files, key=lambda path: path.name)


def archived(archive, stream=None, finished=False):
    """Every block, through the codec's own strict decoder."""
    for path in archive_files(archive):
        decoder = codec.Decoder()
        blocks = decoder.decode(path.read_bytes())
        if finished:
            decoder.finish()
        yield from (block for block in blocks if stream in (None, block.stream.name))


def joined(archive, stream=None):
    return np.hstack([block.data for block in archived(archive, stream)])


def notes(archive):
    records = (record for path in archive_files(archive) for record in split(path.read_bytes()))
    return [read_note(record) for record in records if peek(record)[0] is Kind.NOTE]


def counts(detectors, samples, seed=0, dtype="int32"):
    return np.random.default_rng(seed).integers(-1000, 1000, (detectors, samples)).astype(dtype)
