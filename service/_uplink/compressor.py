"""Compresses the journal into the outbox, a few frames at a time, so that memory stays small."""

import logging
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import closing, suppress
from typing import Any

from cachetools import LRUCache

from ...codec import Settings
from ...codec.internal import SpanEncoder, pack_end, pack_note, span_length
from .._common.errors import ServiceError
from .._daemon.counters import Counters, SpanSummary
from .._protocol.requests import PartMark
from .._protocol.runs import Note, owner_name
from .jobs import JobRunner
from .journal_file import RawSpan
from .keep.kept_copy import KeptCopy
from .lanes import Lane
from .quota.level import SharedLevel
from .run_state import Run, gap_note
from .spool import Spool

log = logging.getLogger(__name__)

_EXACT = Settings(lossless=True)
# Bytes of attachments in a span. A round figure: each span costs several syncs.
_ATTACHMENT_SPAN = 1 << 20
# Bounds memory. A run whose encoder is dropped only starts its running windows afresh.
_MOST_ENCODERS = 128
# Enough to keep a thread busy while the daemon waits for the disk.
_FRAMES_AHEAD = 8
# The longest that waiting for a frame keeps the daemon from its sockets.
_WAIT_SECONDS = 0.005


class Compressor:
    """Each span becomes a part of its own, so that it needs nothing that was sent before it.

    A partial span is packed when its producer closes, after `flush_after` seconds without a new
    block, and at the latest when its first sample has waited `max_hold` seconds. Attachments gain
    nothing by a full span, so they wait `flush_after` at most.
    """

    def __init__(
        self,
        spool: Spool,
        settings_for: Callable[[str], Settings],
        counters: Counters,
        flush_after: float,
        max_hold: float,
        threads: int = 1,
        *,
        lane_for: Callable[[str], str] = lambda stream: "",
        kept_copy: KeptCopy | None = None,
        secret: Callable[[], str] = lambda: "",
        level: SharedLevel | None = None,
    ) -> None:
        """With a `kept_copy`, each span also goes there. Its part has a number and `secret`."""
        self._lane_for, self._level = lane_for, level
        self._kept_copy, self._secret = kept_copy, secret
        self._spool = spool
        self._settings_for = settings_for
        self._counters = counters
        self._flush_after = flush_after
        self._max_hold = max_hold
        self._pool = ThreadPoolExecutor(threads)
        self._ahead = _FRAMES_AHEAD * threads
        self._listening_since = time.time()
        self._jobs = JobRunner()
        self._encoders: LRUCache[int, SpanEncoder] = LRUCache(_MOST_ENCODERS)
        self._backlog: dict[str, int] = {}
        self._hurried: dict[str, int] = {}

    @property
    def is_behind(self) -> bool:
        return any(
            run.pending > 2 * self._span(run) + self._backlog.get(name, 0)
            for name, run in self._spool.journal.runs.items()
        )

    def excuse_backlog(self) -> None:
        """What waits in the journal now does not count as being behind, as long as it shrinks."""
        self._backlog = {name: run.pending for name, run in self._spool.journal.runs.items()}

    def hurry_urgent(self) -> None:
        """The link has come up, so urgent samples should not wait for their span to fill."""
        runs = self._spool.journal.runs.items()
        self._hurried = {name: run.state.stop for name, run in runs if self._lane(run).is_urgent}

    def work(self, seconds: float, flush: bool = False) -> bool:
        """Pack for about this long. Returns whether there is more to do."""
        deadline = time.monotonic() + seconds
        if self.is_behind:
            self._listening_since = time.time()
            if self._kept_copy:
                self._kept_copy.hurry()
        try:
            if self._spool.needs_roll_back:
                self._spool.roll_back()
            return self._jobs.run(deadline, lambda: self._next_job(flush))
        except OSError:
            self._jobs.abandon()
            with suppress(OSError):
                self._spool.roll_back()
            raise

    def _span(self, run: Run) -> int:
        if run.stream.attached_to is not None:
            return _ATTACHMENT_SPAN
        chosen = self._settings_for(run.stream.name).frame_samples
        return span_length(run.stream.detectors, chosen)

    def _lane(self, run: Run) -> Lane:
        return self._spool.lanes[self._lane_for(owner_name(run.stream))]

    def _next_job(self, flush: bool) -> Iterator[None] | None:
        now = time.time()
        runs = [run for run in self._spool.journal.runs.values() if run.pending]
        for run in sorted(runs, key=lambda run: (-self._lane(run).priority, run.blocks[0].arrived)):
            # Time in which the uplink was too far behind to take blocks does not count as idle.
            # abs() keeps a clock that was set back from holding samples up.
            is_idle = (
                abs(now - max(run.blocks[-1].arrived, self._listening_since)) > self._flush_after
            )
            waited = abs(now - run.blocks[0].arrived)
            is_attached = run.stream.attached_to is not None
            is_overdue = waited > self._max_hold or (is_attached and waited > self._flush_after)
            is_hurried = run.position < self._hurried.get(run.stream.run, 0)
            due = flush or run.ended or is_idle or is_overdue or is_hurried
            if samples := run.next_span(self._span(run), due):
                return self._pack_with_fallback(run, samples)
        return None

    def _pack_with_fallback(self, run: Run, samples: int) -> Iterator[None]:
        """If the codec fails, go lossless: the same samples would stop every restart too."""
        try:
            yield from self._pack(run, samples, self._settings_for(run.stream.name))
        except (OSError, ServiceError):
            raise
        except Exception:
            log.exception("the codec failed on stream %r: trying lossless", run.stream.name)
            self._spool.roll_back()
            yield from self._pack(run, samples, _EXACT)

    def _pack(self, run: Run, samples: int, settings: Settings) -> Iterator[None]:
        # A spool of release 1.0 may have a thousand marks to file, so the daemon goes on meanwhile.
        while self._spool.marks.is_crowded:
            self._spool.marks.file_oldest(self._spool.journal.runs)
            yield
        stream, lane, notes = run.stream, self._lane(run), list(run.state.notes)
        if run.state.packed not in (None, run.position):
            notes.append(gap_note(run.state.packed or 0, run.position))
        summary, span = SpanSummary(stream, samples, notes), RawSpan(run, samples)
        outbox, sound = lane.outbox, self._pool.submit(span.verify)
        marks: list[Note] = []
        keeping: Iterable[None] = ()
        if self._kept_copy:
            number, secret = self._spool.parts(lane.name) + 1, self._secret()
            mark = PartMark(spool=self._spool.id, lane=lane.name, number=number, secret=secret)
            keeping = self._kept_copy.keep(stream, span, notes, mark, sound)
            marks.append(mark.to_note())
        for record in (stream.to_record(), *map(pack_note, marks + notes)):
            outbox.write(record)
            summary.size += len(record)
        with closing(self._frames(run, span, settings, sound)) as frames:
            for frame in frames:
                if frame:
                    outbox.write(frame)
                    summary.add(frame)
                yield
        outbox.write(end := pack_end(summary.frames, last=False))
        summary.size += len(end)
        yield from keeping
        self._spool.commit(run, samples, lane.name, is_numbered=bool(marks))
        self._counters.add_span(summary)
        if self._level:
            self._level.count(summary, settings, lane.is_urgent)
        if backlog := min(self._backlog.pop(stream.run, 0), run.pending):
            self._backlog[stream.run] = backlog
        if run.ended and not run.pending:
            self._encoders.pop(stream.id, None)
        self._spool.journal.collect_garbage()

    def _frames(
        self, run: Run, span: RawSpan, settings: Settings, sound: Future[None]
    ) -> Generator[bytes | None, None, None]:
        """In order, with None whenever the next is not ready, so that the daemon can go on."""
        jobs = deque(
            self._encoder(run).jobs(span.read, span.position, span.stop - span.position, settings)
        )
        futures: deque[Future[Any]] = deque([sound])
        try:
            while jobs or futures:
                while jobs and len(futures) < self._ahead:
                    futures.append(self._pool.submit(jobs.popleft()))
                yield futures.popleft().result() if wait([futures[0]], _WAIT_SECONDS).done else None
        finally:
            wait(futures)

    def _encoder(self, run: Run) -> SpanEncoder:
        if run.stream.id not in self._encoders:
            self._encoders[run.stream.id] = SpanEncoder(run.stream, self._span(run))
        return self._encoders[run.stream.id]
