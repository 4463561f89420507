"""Runs a QuotaController in the daemon: by a clock that cannot be set, and across restarts."""

import time
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

import numpy as np
from pydantic import BaseModel
from rich.filesize import decimal

from ....codec import Settings, Stream
from ....codec.internal import NOISE_RANGE
from ..._daemon.config import UplinkConfig
from ..._daemon.counters import SpanSummary
from ..._daemon.memory import Memory
from ..._daemon.status import QuotaStatus, duration
from .controller import QuotaController
from .ledger import LENGTH

# A crash forgets about this share of a quota, or a second's sending. The gate leaves it free.
_MOST_UNSAVED = 0.001
# Unlike the monotonic clock, it goes on while the machine is suspended.
_CLOCK = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)


class _QuotaState(BaseModel):
    window: float = 0.0
    boot: str = ""
    uptime: float = 0.0
    time: float = 0.0
    age: float = 0.0
    phase: float = 0.0
    credit: float = 0.0
    noise: float = NOISE_RANGE[0]
    rows: dict[str, list[int]] = {}
    sent: tuple[list[tuple[float, int]], list[tuple[float, int]]] = ([], [])  # ages, and bytes


class SharedLevel:
    """The noise budget of all streams that have no codec of their own."""

    def __init__(self, config: UplinkConfig) -> None:
        assert config.window_quota
        self.controller = QuotaController(config.window_quota, config.quota_window, config.ceiling)
        self._settings_at = lru_cache(1024)(config.settings_for)
        self._is_shared = lru_cache(1024)(config.shares_level)
        self._memory = Memory(config.spool / ".quota", _QuotaState)
        self._boot, self._now = _boot_id(), time.clock_gettime(_CLOCK)
        self._saved_total = 0.0
        self._restore(self._memory.state)

    @property
    def status(self) -> QuotaStatus:
        controller = self.controller
        return QuotaStatus(
            bytes=int(controller.quota),
            window=controller.window,
            volume=int(controller.volume),
            noise=controller.noise,
            ceiling=controller.ceiling,
        )

    @property
    def trouble(self) -> str | None:
        controller = self.controller
        if controller.fits:
            return None
        return (
            f"even at {100 * controller.ceiling:.3g}% more noise, {duration(controller.window)} "
            f"of data take {decimal(int(controller.needed))}, and the quota is "
            f"{decimal(int(controller.quota))}: raise it or --max-noise, or send less. "
            "The rest waits in the spool"
        )

    def settings_for(self, stream: str) -> Settings:
        return self._settings_at(stream, self.controller.noise)

    def take(self, stream: Stream, samples: int) -> None:
        if self._is_shared(stream.name):
            self.controller.take(samples * stream.detectors)

    def count(self, span: SpanSummary, settings: Settings, is_urgent: bool) -> None:
        stream, controller = span.stream, self.controller
        if stream.attached_to is None and self._is_shared(stream.name):
            lossy = sum(int(np.count_nonzero(receipt.error)) for _, receipt in span.receipts)
            samples, noise = span.samples * stream.detectors, settings.max_noise or controller.noise
            controller.pack_shared(span.size, samples, lossy * span.samples, noise)
        else:
            controller.pack_fixed(span.size)
        if is_urgent:
            controller.reserve(span.size)

    def advance(self, backlog: int, free: int, answers: float) -> None:
        now = time.clock_gettime(_CLOCK)
        self.controller.advance(now - self._now, backlog, free, answers)
        self._now = now

    def save_if_due(self, is_last: bool) -> None:
        controller, ledger, memory = self.controller, self.controller.ledger, self._memory
        memory.has_news |= controller.total - self._saved_total > _MOST_UNSAVED * controller.quota
        if is_last or memory.is_due:
            ordinary, urgent = (
                [(round(controller.now - at, 3), int(size)) for at, size in one.lumps]
                for one in controller.sent
            )
            memory.state = _QuotaState(
                sent=(ordinary, urgent),
                window=controller.window,
                boot=self._boot,
                uptime=self._now,
                time=time.time(),
                age=controller.age,
                phase=ledger.phase,
                credit=controller.credit,
                noise=controller.noise,
                rows={name: list(map(round, row.tolist())) for name, row in ledger.rows.items()},
            )
            self._saved_total = controller.total
            memory.save_if_due(is_last=True)

    def _restore(self, state: _QuotaState) -> None:
        controller, ledger = self.controller, self.controller.ledger
        sizes = {name: len(row) for name, row in state.rows.items()}
        if state.window != controller.window or sizes != dict.fromkeys(ledger.rows, LENGTH):
            return
        for name, row in ledger.rows.items():
            row[:] = state.rows[name]
        for one, lumps in zip(controller.sent, state.sent, strict=True):
            for age, size in lumps:
                one.add(-age, size)
        ledger.phase, controller.age, controller.credit = state.phase % 1, state.age, state.credit
        controller.noise = min(max(state.noise, NOISE_RANGE[0]), controller.ceiling)
        # Across a reboot, only the settable clock knows how long the uplink was away.
        is_same_boot = self._boot and state.boot == self._boot
        self._now -= max(0, self._now - state.uptime if is_same_boot else time.time() - state.time)


def _boot_id() -> str:
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return ""
