"""Compiles the kernels beside the daemon, which needs them only to compress."""

import logging
import sys
from concurrent.futures import Future, wait
from threading import Thread

from ...codec import warm_up

log = logging.getLogger(__name__)

# The daemon gives up the GIL at every system call, and the compiler keeps it for a whole switch
# interval. At Python's usual 5 ms, storing one block would take a tenth of a second.
_SWITCH_SECONDS = 1e-4


class WarmUp:
    """Nothing can interrupt the compiler, so the process does not wait for its thread."""

    def __init__(self) -> None:
        self._outcome: Future[None] = Future()
        Thread(target=self._run, daemon=True).start()

    @property
    def is_running(self) -> bool:
        return not self._outcome.done()

    def wait(self, seconds: float) -> bool:
        """Whether the kernels are ready. Raises what compiling them raised."""
        if not wait([self._outcome], seconds).done:
            return False
        self._outcome.result()
        return True

    def _run(self) -> None:
        usual = sys.getswitchinterval()
        sys.setswitchinterval(_SWITCH_SECONDS)
        try:
            warm_up()
        except Exception as error:
            self._outcome.set_exception(error)
        else:
            log.info("the kernels are compiled: compressing begins")
            self._outcome.set_result(None)
        finally:
            sys.setswitchinterval(usual)
