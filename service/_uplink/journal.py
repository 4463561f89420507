"""The first half of the spool: raw samples, safe on disk while they wait for a frame to fill."""

import logging
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from ...codec import Stream
from ...formats.internal import append, counted, make_folder, remove_drafts, sync, write_whole
from .._protocol.ingest_server import IngestBatch
from .._protocol.runs import new_run_name, stream_key
from .journal_file import file_name, pack_block, pack_preface
from .marks import Marks
from .run_state import JournalBlock, Run, RunState, continuity_notes, time_at

log = logging.getLogger(__name__)

# A session that has closed holds nothing to send again. It is still remembered until this many
# more have closed, against a message that was late. docs/protocol.md states the number.
_REMEMBERED_CLOSED = 1000


class Journal:
    """Files of one run each. Every record is synced before the next is begun.

    `latest` is the name of the spool's latest run. `unsynced` is what a killed uplink may have
    left in memory only.
    """

    def __init__(self, folder: Path, marks: Marks, latest: str, file_size: int) -> None:
        self.folder = folder
        self.marks = marks
        self.latest = latest
        self.runs: dict[str, Run] = {}
        self.sizes: dict[Path, int] = {}
        self.unsynced: list[Path] = []
        self._file_size = file_size
        self._active: dict[str, Path] = {}
        self._unwanted: set[Path] = set()
        self._closed: dict[str, None] = {}
        with suppress(OSError):
            remove_drafts(make_folder(folder))

    @property
    def size(self) -> int:
        return sum(self.sizes.values())

    def next_sequence(self, session: str) -> int:
        """The number of the block that follows the session's last stored one, or 0."""
        self.settle()
        self._closed.pop(session, None)
        return max((state.sequence for state in self._states_of(session).values()), default=0)

    def store(self, batch: IngestBatch) -> None:
        self.settle()
        self._closed.pop(batch.session, None)
        run = self._run_for(batch)
        name, position, now = run.stream.run, batch.position - run.state.origin, time.time()
        record = pack_block(batch, position, arrived=now)
        path = self._active.get(name)
        if path in self.sizes and self.sizes[path] < self._file_size:
            self.sizes[path] = append(path, self.sizes[path], [record])
        else:
            path = make_folder(self.folder) / file_name(name, position)
            preface = pack_preface(run)
            try:
                write_whole(path, [*preface, record])
            except OSError:
                # The file may be in place all the same, and its block is going to be sent again.
                self._unwanted.add(path)
                raise
            self.sizes[path] = sum(map(len, preface)) + len(record)
            self._active[name] = path
        if not run.state.sequence:
            self._end_runs(batch.session)
            self.latest = max(self.latest, name)
            stream = run.stream
            detectors = counted(stream.detectors, "detector")
            log.info("stream %r begins run %s of %s", stream.name, name, detectors)
        self.runs[name], run.ended = run, False
        offset = self.sizes[path] - len(record)
        block = JournalBlock(path, offset, position=position, samples=batch.samples, arrived=now)
        run.add(block, batch.sequence)

    def end(self, session: str) -> None:
        """The producer has closed the session."""
        self._end_runs(session)
        self._closed[session] = None
        if len(self._closed) > _REMEMBERED_CLOSED:
            oldest = next(iter(self._closed))
            del self._closed[oldest]
            if all(run.state.session != oldest for run in self.runs.values()):
                self.marks.forget(oldest)

    def settle(self) -> None:
        """Make the disk agree with memory. Nothing is stored or acknowledged until it does."""
        while self.unsynced:
            with suppress(FileNotFoundError):
                sync(self.unsynced[-1])
            self.unsynced.pop()
        if self._unwanted:
            for path in self._unwanted:
                path.unlink(missing_ok=True)
            sync(make_folder(self.folder))
            self._unwanted.clear()

    def collect_garbage(self) -> None:
        """Delete what the outbox now holds. Call it only once the state is saved."""
        needed = {block.path for run in self.runs.values() for block in run.blocks}
        for path in self.sizes.keys() - needed:
            self._unwanted.add(path)
            del self.sizes[path]
        self.settle()
        for name in [name for name, run in self.runs.items() if not run.pending]:
            del self.runs[name]
            self._active.pop(name, None)

    def _end_runs(self, session: str) -> None:
        for run in self.runs.values():
            run.ended |= run.state.session == session

    def _states_of(self, session: str) -> dict[str, RunState]:
        held = {name: run.state for name, run in self.runs.items() if run.state.session == session}
        return self.marks.of_session(session) | held

    def _run_for(self, batch: IngestBatch) -> Run:
        """The session's latest run if the batch can continue it, and otherwise a new one."""
        states = self._states_of(batch.session)
        name = max(states, default=None)
        if name is not None:
            state = states[name]
            if state.source_id == batch.stream.id and batch.position - state.origin >= state.stop:
                return self.runs.get(name) or Run(_run_stream(batch.stream, name, state), state)
        state = RunState(
            name=stream_key(batch.stream),
            session=batch.session,
            source_id=batch.stream.id,
            origin=min(0, batch.position),
        )
        if not states:
            held = {
                key: run.state for key, run in self.runs.items() if run.state.name == state.name
            }
            states = self.marks.of_stream(state.name) | held
        before = max(states, default="")
        stream = _run_stream(batch.stream, new_run_name(max(self.latest, before)), state)
        position = batch.position - state.origin
        state.notes = continuity_notes(states.get(before), state, stream, position)
        return Run(stream, state)


def _run_stream(source: Stream, name: str, state: RunState) -> Stream:
    start = time_at(source, state.origin) if state.origin else source.start
    return replace(source, run=name, start=start)
