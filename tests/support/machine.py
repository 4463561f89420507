"""A daemon on a disk of its own, which suffers a list of faults and is always started again."""

import errno
import signal
import threading
import time
from collections import Counter, deque
from contextlib import suppress
from pathlib import Path

from support.disk import Disk

# Each fault, and the calls at which it can strike.
_ANY = ("write", "file fsync", "folder fsync", "change")
FAULTS = {
    "kill": _ANY,
    "power cut": _ANY,
    "failed write": ("write",),
    "short write": ("write",),
    "failed file fsync": ("file fsync",),
    "failed folder fsync": ("folder fsync",),
}


class Machine:
    """A fault strikes at one of the daemon's calls to the disk, so none is spent on an idle one."""

    def __init__(self, launcher, root, arguments, env, chance):
        root.mkdir()
        self.root, self.disk, self.log = root, Disk(root), root.with_suffix(".log")
        self.lock = threading.RLock()
        self.faults, self.suffered = deque(), Counter()
        self.ignored = ()  # the kinds of fsync that do nothing
        self.calls = self.exits = 0
        self._launch = lambda: launcher.start(arguments, env, root, self.log)
        self._chance, self._spared = chance, 0
        self._start()

    def serve(self):
        """Answer one call, if one comes soon."""
        if not self._process.calls.poll(0.05):
            return
        name, *details = self._process.calls.recv()
        if name == "exit":
            assert self._has_failed, f"{self.root.name} ended for no reason: {details[0]}"
            self.exits += 1
            self.restart()
        else:
            self._answer(name, details)

    def restart(self, power_cut=False, chance=None):
        self._process.kill()
        with self.lock:
            # No program can tell what a failed fsync dropped in the process before it.
            self.disk.forgive_failed_syncs()
            if power_cut:
                self.disk.lose_power(chance)
        self._start()

    def stop(self):
        """Once it is ready for the signal."""
        while "is ready" not in self.log.read_text().rpartition("soak: start")[2]:
            self.serve()
        self._process.signal(signal.SIGTERM)
        while (call := self._process.calls.recv())[0] != "exit":
            self._answer(call[0], call[1:])
        self._process.kill()
        assert not call[1], f"{self.root.name} did not stop cleanly: {call[1]}"

    def _start(self):
        self._note("start")
        self._process, self._has_failed = self._launch(), False

    def _note(self, text):
        with self.log.open("a") as log:
            log.write(f"soak: {text}\n")

    def _answer(self, name, details):
        chance, answer, path = self._chance, 0, None
        if name == "fsync":
            path = Path(f"/proc/{self._process.pid}/fd/{details[0]}")
            name = "folder fsync" if path.is_dir() else "file fsync"
        self.calls += 1
        fault = self._due(name)
        if fault:
            self._note(f"{fault} at a {name} {path.readlink() if path else ''}")
        is_fatal = fault in ("kill", "power cut")
        self._has_failed |= bool(fault) and fault.startswith("failed")
        with self.lock:
            if name == "write":
                inode, offset, size = details
                size = chance.randint(min(size, 1), max(size - 1, min(size, 1))) if fault else size
                error = chance.choice([errno.ENOSPC, errno.EIO]) if fault == "failed write" else 0
                self.disk.write(inode, offset, size)
                answer = size, error
            elif path and fault and not is_fatal:
                self.disk.fail_sync(path)
                answer = errno.EIO
            elif path and not fault and name not in self.ignored:
                self.disk.sync(path)
        # Half of the deaths come just before a call, and the others in or soon after it.
        if not is_fatal or (not path and chance.random() < 0.5):
            with suppress(BrokenPipeError):
                self._process.calls.send(answer)
            if is_fatal:
                time.sleep(chance.uniform(0, 0.005))
        if is_fatal:
            self.restart(fault == "power cut", chance.choice([None, chance]))

    def _due(self, call):
        if not self.faults or call not in FAULTS[self.faults[0]]:
            return None
        if self._spared:
            self._spared -= 1
            return None
        fault = self.faults.popleft()
        self.suffered[fault] += 1
        if self.faults:
            # Some follow at once, to strike the recovery from the one before.
            most = self._chance.choice([2, 8, 20]) * len(FAULTS[self.faults[0]])
            self._spared = self._chance.randrange(most)
        return fault
