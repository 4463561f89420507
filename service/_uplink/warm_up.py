"""Compiles the kernels beside the daemon, which needs them only to compress."""

import logging
import sys
from concurrent.futures import Future, wait
from threading import Thread
from typing import Any

from numba.core import event

from ...codec import warm_up

log = logging.getLogger(__name__)

# The daemon gives up the GIL at every system call, and the compiler keeps it for a whole switch
# interval. At Python's usual 5 ms, storing one block would take a tenth of a second.
_SWITCH_SECONDS = 1e-4


class _CompileWatch(event.Listener):  # type: ignore[misc]
    """Tells compiling, which takes most of a minute, from loading, which takes a second."""

    has_begun = False

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        self.has_begun |= module.startswith("todpack.")

    def on_end(self, ended: Any) -> None:
        pass


class WarmUp:
    """Nothing can interrupt the compiler, so the process does not wait for its thread."""

    def __init__(self) -> None:
        self._outcome: Future[None] = Future()
        self._compile = _CompileWatch()
        Thread(target=self._run, daemon=True).start()

    @property
    def is_running(self) -> bool:
        return not self._outcome.done()

    def is_ready(self) -> bool:
        """Raises what compiling the kernels raised."""
        if self.is_running:
            return False
        self._outcome.result()
        return True

    def wait_unless_compiling(self) -> bool:
        """Returns whether the kernels are ready."""
        while self.is_running and not self._compile.has_begun:
            wait([self._outcome], 0.05)
        return self.is_ready()

    def _run(self) -> None:
        usual = sys.getswitchinterval()
        sys.setswitchinterval(_SWITCH_SECONDS)
        try:
            with event.install_listener("numba:compile", self._compile):
                warm_up()
        except Exception as error:
            self._outcome.set_exception(error)
        else:
            log.info("the kernels are compiled: compressing begins")
            self._outcome.set_result(None)
        finally:
            sys.setswitchinterval(usual)
