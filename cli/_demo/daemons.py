"""A ground station and an uplink as child processes, which leave nothing behind."""

import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ...service import ServiceError
from ...service.internal import read_status

_ENDING_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
# Round figures. A start that is this slow is taken to be compiling, and the user is told.
_SLOW_START_SECONDS = 6
_START_SECONDS, _STOP_SECONDS = 900, 30


class LocalDaemons:
    def __init__(self, folder: Path) -> None:
        self.spool, self.archive = folder / "spool", folder / "archive"
        self.ingest, self.link, self.publish = _free_endpoints(3)
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self._folder = folder

    def start_ground(self) -> None:
        ports = ("--listen", self.link, "--publish", self.publish)
        self._start("ground", self.archive, *ports, "--archive", str(self.archive))

    def start_uplink(self, codec: str) -> None:
        ports = ("--ingest", self.ingest, "--ground", self.link)
        folders = ("--spool", str(self.spool), "--keep", str(self._folder / "kept"))
        self._start("uplink", self.spool, *ports, *folders, f"--stream=*={codec}")

    def check(self) -> None:
        for role, process in self.processes.items():
            if process.poll() is not None:
                raise self._failure(role, f"stopped with status {process.returncode}")

    def stop(self) -> None:
        """As an operator would: the uplink first, so that the archive is complete."""
        for role, process in reversed(self.processes.items()):
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(_STOP_SECONDS)
            if process.returncode != 0:
                raise self._failure(role, "did not shut down cleanly")

    def _start(self, role: str, folder: Path, *flags: str) -> None:
        # The user's own daemon settings must not apply, least of all their folders and addresses.
        environment = {k: v for k, v in os.environ.items() if not k.startswith("TODPACK_")}
        with (self._folder / f"{role}.log").open("wb") as log, _signals_deferred():
            self.processes[role] = subprocess.Popen(
                [sys.executable, "-P", "-m", "todpack.cli", role, *flags],
                env=environment | {"TMPDIR": str(self._folder)},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        began, explained = time.monotonic(), False
        while not _is_running(folder):
            self.check()
            waited = time.monotonic() - began
            if waited > _START_SECONDS:
                raise self._failure(role, "did not start")
            if waited > _SLOW_START_SECONDS and not explained:
                explained = True
                print("The first run compiles the kernels, for up to a minute.", file=sys.stderr)
            time.sleep(0.05)

    def _failure(self, role: str, what: str) -> ServiceError:
        log = (self._folder / f"{role}.log").read_text(errors="replace").splitlines()
        return ServiceError("\n  ".join([f"the demo's {role} {what}; its log ends:", *log[-5:]]))


@contextmanager
def local_daemons() -> Iterator[LocalDaemons]:
    with ExitStack() as stack:
        for number in _ENDING_SIGNALS:
            stack.callback(signal.signal, number, signal.signal(number, _exit_on_signal))
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="todpack-demo-"))
        daemons = LocalDaemons(Path(folder))
        try:
            yield daemons
        finally:
            _ignore_signals()
            for process in daemons.processes.values():
                process.kill()
                process.wait()


def _exit_on_signal(number: int, frame: object) -> None:
    _ignore_signals()  # A second Ctrl-C must not cut the cleaning short.
    raise SystemExit(128 + number)


def _ignore_signals() -> None:
    for number in _ENDING_SIGNALS:
        signal.signal(number, signal.SIG_IGN)


@contextmanager
def _signals_deferred() -> Iterator[None]:
    """Put off a signal that would come between starting a child and noting that it runs."""
    caught: list[int] = []
    for number in _ENDING_SIGNALS:
        signal.signal(number, lambda number, frame: caught.append(number))
    try:
        yield
    finally:
        for number in _ENDING_SIGNALS:
            signal.signal(number, _exit_on_signal)
    if caught:
        _exit_on_signal(caught[0], None)


def _is_running(folder: Path) -> bool:
    try:
        return read_status(folder).state == "running"
    except ServiceError:
        return False


def _free_endpoints(count: int) -> list[str]:
    with ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [f"tcp://127.0.0.1:{server.getsockname()[1]}" for server in held]
