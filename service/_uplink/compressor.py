"""Compresses the journal into the outbox, a few frames at a time, so that memory stays small."""

import logging
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import closing

import numpy as np

from ...codec import Settings
from ...codec.internal import (
    History,
    default_span,
    encode_frame,
    frame_rows,
    new_history,
    pack_end,
    pack_note,
)
from .._common.errors import ServiceError
from .._daemon.counters import Counters, SpanSummary
from .journal_file import RawSpan
from .run_state import Run, gap_note
from .spool import Spool

log = logging.getLogger(__name__)

_EXACT = Settings(lossless=True)
_RUNNING_WINDOWS = 128
# Enough to keep a thread busy while the daemon waits for the disk.
_FRAMES_AHEAD = 8
_WAIT_SECONDS = 0.005


class Compressor:
    """Each span becomes a part of its own, so that it needs nothing that was sent before it.

    A partial span is packed when its producer closes, after `flush_after` seconds without a new
    block, and at the latest when its first sample has waited `max_hold` seconds.
    """

    def __init__(
        self,
        spool: Spool,
        settings_for: Callable[[str], Settings],
        counters: Counters,
        flush_after: float,
        max_hold: float,
        threads: int = 1,
    ) -> None:
        self._spool = spool
        self._settings_for = settings_for
        self._counters = counters
        self._flush_after = flush_after
        self._max_hold = max_hold
        self._pool = ThreadPoolExecutor(threads)
        self._ahead = _FRAMES_AHEAD * threads
        self._listening_since = time.time()
        self._job: Iterator[None] | None = None
        self._histories: dict[int, History] = {}

    @property
    def is_behind(self) -> bool:
        return any(run.pending > 2 * self._span(run) for run in self._spool.journal.runs.values())

    def work(self, seconds: float, flush: bool = False) -> bool:
        """Pack for about this long. Returns whether there is more to do."""
        deadline = time.monotonic() + seconds
        if self.is_behind:
            self._listening_since = time.time()
        try:
            while job := self._job or self._next_job(flush):
                self._job = job
                for _ in job:
                    if time.monotonic() > deadline:
                        return True
                self._job = None
        except OSError:
            self._job = None
            self._spool.outbox.roll_back()
            raise
        return False

    def _span(self, run: Run) -> int:
        chosen = self._settings_for(run.stream.name).frame_samples
        return chosen or default_span(run.stream.detectors)

    def _next_job(self, flush: bool) -> Iterator[None] | None:
        now = time.time()
        runs = [run for run in self._spool.journal.runs.values() if run.pending]
        for run in sorted(runs, key=lambda run: run.blocks[0].arrived):
            # A producer is silent only while it could be heard. The clock may also jump.
            is_idle = (
                abs(now - max(run.blocks[-1].arrived, self._listening_since)) > self._flush_after
            )
            is_overdue = abs(now - run.blocks[0].arrived) > self._max_hold
            due = flush or run.ended or is_idle or is_overdue
            if samples := run.next_span(self._span(run), due):
                return self._pack_somehow(run, samples)
        return None

    def _pack_somehow(self, run: Run, samples: int) -> Iterator[None]:
        """Samples that trip the codec would otherwise stop the uplink at each restart."""
        try:
            yield from self._pack(run, samples, self._settings_for(run.stream.name))
        except (OSError, ServiceError):
            raise
        except Exception:
            log.exception("the codec failed on stream %r: trying lossless", run.stream.name)
            self._spool.outbox.roll_back()
            yield from self._pack(run, samples, _EXACT)

    def _pack(self, run: Run, samples: int, settings: Settings) -> Iterator[None]:
        stream, outbox, notes = run.stream, self._spool.outbox, list(run.state.notes)
        if run.state.packed not in (None, run.position):
            notes.append(gap_note(run.state.packed or 0, run.position))
        summary = SpanSummary(stream, samples, notes)
        for record in (stream.to_record(), *map(pack_note, notes)):
            outbox.write(record)
            summary.size += len(record)
        with closing(self._frames(run, RawSpan(run, samples), settings)) as frames:
            for frame in frames:
                if frame:
                    outbox.write(frame)
                    summary.add(frame)
                yield
        outbox.write(end := pack_end(summary.frames, last=False))
        summary.size += len(end)
        self._spool.commit(run, samples)
        self._counters.add_span(summary)
        if run.ended and not run.pending:
            self._histories.pop(stream.id, None)
        self._spool.journal.collect_garbage()

    def _frames(
        self, run: Run, span: RawSpan, settings: Settings
    ) -> Generator[bytes | None, None, None]:
        """In order, with None whenever the next is not ready, so that the daemon can go on."""
        stream, history = run.stream, self._history(run)

        def encode(array: int, rows: slice) -> bytes:
            return encode_frame(
                span.read(array, rows),
                _EXACT if array else settings,
                history[stream.detectors + array - 1 :][:1] if array else history[rows],
                stream_id=stream.id,
                position=span.position,
                first=array - 1 if array else rows.start,
                is_channel=bool(array),
            )

        groups = frame_rows(stream.detectors, self._span(run), np.dtype(stream.dtype).itemsize)
        jobs = deque((1 + index, slice(0, 1)) for index in range(len(stream.channels)))
        jobs += ((0, rows) for rows in groups)
        futures: deque[Future[bytes | None]] = deque([self._pool.submit(span.verify)])
        try:
            while jobs or futures:
                while jobs and len(futures) < self._ahead:
                    futures.append(self._pool.submit(encode, *jobs.popleft()))
                yield futures.popleft().result() if wait([futures[0]], _WAIT_SECONDS).done else None
        finally:
            wait(futures)

    def _history(self, run: Run) -> History:
        """The run's running windows. Without them a frame only measures its own samples."""
        stream = run.stream
        history = self._histories.pop(stream.id, None)
        if history is None:
            history = new_history(stream.detectors + len(stream.channels))
        self._histories[stream.id] = history
        if len(self._histories) > _RUNNING_WINDOWS:
            del self._histories[next(iter(self._histories))]
        return history
