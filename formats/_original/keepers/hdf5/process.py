"""Writing HDF5 in a process of its own.

A skeleton may be anything. The library can crash on it, or loop for ever with the GIL held, and a
full disk can crash it too.
"""

import errno
import json
import os
import re
import resource
import signal
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from .....codec import InputError

_PATIENCE = 10.0  # CPU seconds for a call that handles no data, and takes under a millisecond.
_SLOWEST = 1 << 20  # No filter handles fewer bytes in a second.
_is_apart = False


def step(size: int = 0) -> None:
    """Allow the work one more step, which handles this many bytes."""
    if _is_apart:
        signal.setitimer(signal.ITIMER_PROF, _PATIENCE + size / _SLOWEST)


def run_apart(work: Callable[[], Any], path: Path) -> Any:
    """Do the work on a file in a fork. Return its result, as JSON has it, or raise its error."""
    reading, writing = os.pipe()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # It needs no lock of another thread.
        child = os.fork()
    if not child:
        _work(work, path, writing)
    os.close(writing)
    try:
        with os.fdopen(reading, "rb") as pipe:
            report = pipe.read()
    except BaseException:
        os.kill(child, signal.SIGKILL)
        raise
    finally:
        code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if code == 0:
        return json.loads(report)
    if code == 1 and report:
        is_ours, number, text = json.loads(report)
        if is_ours:
            raise InputError(text)
        raise OSError(number, os.strerror(number)) if number else ValueError(text)
    if code == -signal.SIGKILL:
        raise InputError("the process that wrote HDF5 was killed: it may need more memory")
    what = "never finishes" if code == -signal.SIGPROF else "crashes"
    raise ValueError(f"the HDF5 library {what}")


def _work(work: Callable[[], Any], path: Path, pipe: int) -> NoReturn:
    global _is_apart

    def end(code: int, report: Any) -> NoReturn:
        with os.fdopen(pipe, "w") as file:
            json.dump(report, file)
        os._exit(code)

    def fail(error: BaseException | None) -> NoReturn:
        # The library often tells the system's error in its text alone.
        told = re.search(r"errno = (\d+)", str(error))
        number = getattr(error, "errno", None) or (told and int(told[1]))
        is_disk = number in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)
        text = str(error) or type(error).__name__
        end(1, [isinstance(error, InputError), number if is_disk else 0, text])

    try:
        _is_apart = True
        # A write that fails while an object is being closed is told only to these.
        sys.unraisablehook = lambda unraisable: fail(unraisable.exc_value)
        sys.excepthook = lambda _, error, __: fail(error)
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        signal.signal(signal.SIGPROF, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGPROF])
        step(path.stat().st_size)
        end(0, work())
    except BaseException as error:
        fail(error)
    finally:
        os._exit(1)
