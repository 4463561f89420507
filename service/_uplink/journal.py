"""The first half of the spool: raw samples, safe on disk while they wait for a frame to fill."""

import logging
import time
from dataclasses import replace
from pathlib import Path

from ...codec import Stream
from ...formats.internal import append, make_folder, remove_drafts, sync, write_whole
from .._protocol.ingest_server import IngestBatch
from .._protocol.runs import new_run_name
from .journal_file import file_name, pack_block, pack_preface
from .run_state import JournalBlock, Run, RunState, continuity_notes, time_at

log = logging.getLogger(__name__)

# Bounds the state file, which is rewritten for every span. docs/protocol.md states the number.
_REMEMBERED_RUNS = 1000


class Journal:
    """Files of one run each. Every record is synced before the next is begun."""

    def __init__(self, folder: Path, run_states: dict[str, RunState], file_size: int) -> None:
        self.folder = make_folder(folder)
        self.run_states = run_states
        self.runs: dict[str, Run] = {}
        self.sizes: dict[Path, int] = {}
        self._file_size = file_size
        self._active: dict[str, Path] = {}
        remove_drafts(folder)

    @property
    def size(self) -> int:
        return sum(self.sizes.values())

    def next_sequence(self, session: str) -> int:
        """The number of the block that follows the session's last stored one, or 0."""
        run_states = self.run_states.values()
        return max((state.sequence for state in run_states if state.session == session), default=0)

    def store(self, batch: IngestBatch) -> None:
        run = self._run_for(batch)
        name, position, now = run.stream.run, batch.position - run.state.origin, time.time()
        record = pack_block(batch, position, arrived=now)
        path = self._active.get(name)
        if path in self.sizes and self.sizes[path] < self._file_size:
            self.sizes[path] = append(path, self.sizes[path], [record])
        else:
            path = self.folder / file_name(name, position)
            preface = pack_preface(run)
            write_whole(path, [*preface, record])
            self.sizes[path] = sum(map(len, preface)) + len(record)
            self._active[name] = path
        if name not in self.run_states:
            self.end(batch.session)
            stream = run.stream
            log.info("stream %r begins run %s of %d detectors", stream.name, name, stream.detectors)
        self.runs[name], self.run_states[name], run.ended = run, run.state, False
        offset = self.sizes[path] - len(record)
        block = JournalBlock(path, offset, position=position, samples=batch.samples, arrived=now)
        run.add(block, batch.sequence)

    def end(self, session: str) -> None:
        for run in self.runs.values():
            run.ended |= run.state.session == session

    def collect_garbage(self) -> None:
        """Delete what the outbox now holds. Call it only once the run states are saved."""
        needed = {block.path for run in self.runs.values() for block in run.blocks}
        for path in self.sizes.keys() - needed:
            path.unlink(missing_ok=True)
            sync(self.folder)
            del self.sizes[path]
        for name in [name for name, run in self.runs.items() if not run.pending]:
            del self.runs[name]
            self._active.pop(name, None)
        # Keep the state of each session's latest run: its `sequence` is what reveals a repeat.
        latest = {self.run_states[name].session: name for name in sorted(self.run_states)}
        kept = {*sorted(latest.values())[-_REMEMBERED_RUNS:], *self.runs}
        for name in self.run_states.keys() - kept:
            del self.run_states[name]

    def _run_for(self, batch: IngestBatch) -> Run:
        """The session's latest run if the batch can continue it, and otherwise a new one."""
        states = self.run_states
        name = max((run for run in states if states[run].session == batch.session), default=None)
        if name is not None:
            state = states[name]
            if state.source_id == batch.stream.id and batch.position - state.origin >= state.stop:
                return self.runs.get(name) or Run(_run_stream(batch.stream, name, state), state)
        state = RunState(
            name=batch.stream.name,
            session=batch.session,
            source_id=batch.stream.id,
            origin=min(0, batch.position),
        )
        stream = _run_stream(batch.stream, new_run_name(max(states, default=None)), state)
        before = name or max((run for run in states if states[run].name == state.name), default="")
        position = batch.position - state.origin
        state.notes = continuity_notes(states.get(before), state, stream, position)
        return Run(stream, state)


def _run_stream(source: Stream, name: str, state: RunState) -> Stream:
    start = time_at(source, state.origin) if state.origin else source.start
    return replace(source, run=name, start=start)
