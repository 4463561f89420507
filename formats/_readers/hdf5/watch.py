"""Trying a file in another process first.

Some damage makes the HDF5 library crash, or loop for ever with the GIL held. Nothing inside this
process could stop that. One `probe.py` serves all files, so that Python starts only once.
"""

import atexit
import json
import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

from ....codec import FormatError, InputError

_PATIENCE = 5.0  # CPU seconds for one call, which in a sound file takes under a millisecond.


class _Probe:
    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self._lock = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None

    def ask(self, request: str) -> tuple[int, str]:
        with self._lock:
            for _ in range(2):  # It may have been ended since the last file.
                try:
                    code, reached = json.loads(self._exchange(request))
                except BaseException as error:
                    self.stop()
                    if not isinstance(error, OSError | ValueError):
                        raise
                else:
                    return code, reached
        return 0, ""  # Where no process can be started, files are read untried.

    def _exchange(self, request: str) -> bytes:
        if self._process is None:
            self._process = subprocess.Popen(
                [sys.executable or "python3", "-P", Path(__file__).with_name("probe.py")],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env={
                    **os.environ,
                    "PYTHONPATH": os.pathsep.join(str(entry) for entry in sys.path if entry),
                    "OPENBLAS_NUM_THREADS": "1",  # It forks, so it must have no threads.
                },
                process_group=0,
            )
        assert self._process.stdin
        assert self._process.stdout
        self._process.stdin.write(f"{request}\n".encode())
        return self._process.stdout.readline()

    def stop(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            with suppress(OSError), process:
                os.killpg(process.pid, signal.SIGKILL)


_probe = _Probe()
atexit.register(_probe.stop)
os.register_at_fork(after_in_child=_probe.forget)


def try_first(path: str | Path, member: str | None = None, about: str = "") -> None:
    """Raise if the library cannot survive a file's metadata, or one `member`'s values."""
    request = {"folder": _folder(), "path": str(path), "member": member, "patience": _PATIENCE}
    code, reached = _probe.ask(json.dumps(request))
    if code == -signal.SIGKILL:
        raise InputError(
            f"a process that read {path} was killed: the file is damaged, or needs more memory"
        )
    if code:
        what = "never finishes reading" if code == -signal.SIGPROF else "crashes on"
        raise FormatError(
            f"{path} is damaged (the HDF5 library {what} {about or reached or 'its header'}): "
            "fetch or write it again"
        )


def _folder() -> str:
    try:
        return str(Path.cwd())
    except FileNotFoundError:
        return "/"
