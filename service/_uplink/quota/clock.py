"""Runs a QuotaController by a clock that cannot be set, and carries it over a restart."""

import time
from contextlib import suppress
from pathlib import Path

from pydantic import BaseModel, ConfigDict

from ..._daemon.memory import Memory
from .controller import QuotaController
from .ledger import LENGTH

# A crash forgets at most this share of a quota. The gate leaves more than that free.
_MOST_UNSAVED = 0.001
# Unlike the monotonic clock, it goes on while the machine is suspended.
_CLOCK = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)


class _QuotaState(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)
    window: float = 0.0
    boot: str = ""
    uptime: float = 0.0
    time: float = 0.0
    age: float = 0.0
    phase: float = 0.0
    credit: float = 0.0
    rows: dict[str, list[float]] = {}


class QuotaClock:
    def __init__(self, controller: QuotaController, spool: Path) -> None:
        self._controller = controller
        self._memory = Memory(spool / ".quota", _QuotaState)
        self._boot, self._now = _boot_id(), time.clock_gettime(_CLOCK)
        self._saved_total = 0.0
        state, ledger = self._memory.state, controller.ledger
        sizes = {name: len(row) for name, row in state.rows.items()}
        if state.window == controller.window and sizes == dict.fromkeys(ledger.rows, LENGTH):
            for name, row in ledger.rows.items():
                row[:] = state.rows[name]
            ledger.phase, controller.age, controller.credit = state.phase % 1, state.age, state.credit
            # Across a reboot, only the settable clock knows how long the uplink was away.
            is_same_boot = self._boot and state.boot == self._boot
            self._now -= max(0, self._now - state.uptime if is_same_boot else time.time() - state.time)

    def advance(self, backlog: int, free: int, answers: float) -> None:
        now = time.clock_gettime(_CLOCK)
        self._controller.advance(now - self._now, backlog, free, answers)
        self._now = now

    def save_if_due(self, is_last: bool) -> None:
        controller, state = self._controller, self._memory.state
        self._memory.has_news |= controller.total - self._saved_total > _MOST_UNSAVED * controller.quota
        if is_last or self._memory.is_due:
            state.window, state.age, state.credit = controller.window, controller.age, controller.credit
            state.boot, state.uptime, state.time = self._boot, self._now, time.time()
            state.phase = controller.ledger.phase
            state.rows = {name: row.round().tolist() for name, row in controller.ledger.rows.items()}
            self._saved_total = controller.total
            self._memory.save_if_due(is_last=True)


def _boot_id() -> str:
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return ""
