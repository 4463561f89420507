"""Runs `todpack` commands that ask their owner before each call that changes the disk.

A daemon takes seconds to start, so each is forked from one process that has the kernels loaded.
"""

import builtins
import gc
import io
import os
import select
import signal
import socket
import subprocess
import sys
import threading
import time
import traceback
from contextlib import suppress
from multiprocessing.connection import Client, Connection
from pathlib import Path

# The daemons pause for a second after a disk error, and between probes. Their clock runs fast.
CLOCK_SPEED = 4
_CHANGES = {"os.rename", "os.remove", "os.mkdir", "os.rmdir", "os.truncate", "os.link"}


class Launcher:
    def __init__(self):
        with socket.socket(socket.AF_UNIX) as listener:
            listener.bind("")
            listener.listen()
            self._address = listener.getsockname().decode()
            self._process = subprocess.Popen(
                [sys.executable, "-P", __file__, str(listener.fileno())],
                stdin=subprocess.PIPE,
                pass_fds=[listener.fileno()],
                env={**os.environ, "OPENBLAS_NUM_THREADS": "1", "NOTIFY_SOCKET": ""},
                start_new_session=True,
            )

    def start(self, arguments, env, root, log):
        return Process(Client(self._address), (list(map(str, arguments)), env, str(root), log))

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self._process.communicate()


class Process:
    """`calls` brings (name, details...), and the process waits for the answer to each.

    ("write", inode, offset, size) takes (bytes to write, errno or 0), ("fsync", descriptor) takes
    an errno or 0, and ("change",) takes anything. ("exit", status) is the last.
    """

    def __init__(self, calls, job):
        self.calls = calls
        calls.send(job)
        self.pid = calls.recv()
        self._handle = os.pidfd_open(self.pid)
        calls.send(None)

    def signal(self, number):
        with suppress(ProcessLookupError):
            signal.pidfd_send_signal(self._handle, number)

    def kill(self):
        self.signal(signal.SIGKILL)
        ended = select.poll()
        ended.register(self._handle, select.POLLIN)
        ended.poll()
        os.close(self._handle)
        self.calls.close()


def _intercept(calls, root):
    lock, real_open, real_write, real_pwrite = threading.Lock(), io.open, os.write, os.pwrite

    def ask(*call):
        with lock:
            calls.send(call)
            return calls.recv()

    def is_watched(file):
        path = Path(f"/proc/self/fd/{file}").readlink() if isinstance(file, int) else file
        # The status is written all the time, and would draw most of the faults.
        return os.fsdecode(path).startswith(root) and not os.fsdecode(path).endswith("/.status")

    def write(descriptor, data, offset=None):
        data, error = memoryview(data).cast("B"), 0
        if is_watched(descriptor):
            place = os.lseek(descriptor, 0, os.SEEK_CUR) if offset is None else offset
            size, error = ask("write", os.fstat(descriptor).st_ino, place, len(data))
            data = data[:size]
        if offset is None:
            count = real_write(descriptor, data)
        else:
            count = real_pwrite(descriptor, data, offset)
        if error:
            raise OSError(error, os.strerror(error))
        return count

    def fsync(descriptor):
        if is_watched(descriptor) and (error := ask("fsync", descriptor)):
            raise OSError(error, os.strerror(error))

    class File(io.FileIO):
        def write(self, data):
            return write(self.fileno(), data)

    def open_file(file, mode="r", buffering=-1, *more, **named):
        if "b" not in mode or mode == "rb" or not is_watched(file):
            return real_open(file, mode, buffering, *more, **named)
        raw = File(file, mode.replace("b", ""), named.get("closefd", True), named.get("opener"))
        buffered = io.BufferedRandom if "+" in mode else io.BufferedWriter
        return buffered(raw) if buffering else raw

    def audit(event, arguments):
        is_change = event in _CHANGES or (event == "open" and arguments[2] & os.O_CREAT)
        if is_change and is_watched(arguments[0]):
            ask("change")

    io.open = builtins.open = open_file
    os.write = os.pwrite = write
    os.fsync = os.fdatasync = fsync
    sys.addaudithook(audit)


def _run(calls, main):
    arguments, env, root, log = calls.recv()
    calls.send(os.getpid())
    calls.recv()
    os.dup2(os.open(log, os.O_WRONLY | os.O_CREAT | os.O_APPEND), 2)
    os.environ.update(env)
    sys.argv[1:] = arguments
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    monotonic = time.monotonic
    time.monotonic = lambda: CLOCK_SPEED * monotonic()
    _intercept(calls, root)

    def leave(status, real_exit=os._exit):
        try:
            print(f"exit: {status}", file=sys.stderr, flush=True)
            calls.send(("exit", status))
        finally:
            real_exit(0)

    os._exit = leave
    try:
        main()
    except SystemExit as stop:
        leave(stop.code)
    except BaseException:
        leave(traceback.format_exc())


def _serve(listener):
    sys.path.append(str(Path(__file__).parents[1]))
    from support.forked import load_everything
    from todpack import cli, codec

    load_everything()
    # Or a daemon's short life would go on this, and few faults would find it compressing.
    codec.warm_up = lambda: None
    gc.freeze()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while sys.stdin not in select.select([listener, sys.stdin], [], [])[0]:
        calls = Connection(listener.accept()[0].detach())
        if not os.fork():
            try:
                listener.close()
                _run(calls, cli.main)
            finally:
                os._exit(0)
        calls.close()
    # The owner has gone. The group is this process and its daemons.
    os.killpg(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":
    _serve(socket.socket(fileno=int(sys.argv[1])))
