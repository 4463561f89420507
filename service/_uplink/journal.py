"""The first half of the spool: raw samples, safe on disk while they wait for a frame to fill."""

import logging
import struct
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...codec import Stream
from ...codec.internal import HEAD_SIZE, Kind, pack, pack_note
from ...formats.internal import append, make_folder, remove_drafts, sync, write_whole
from .._protocol.ingest_server import Batch
from .._protocol.runs import Mark, Piece, Run, new_run_name, seam_notes, time_at

log = logging.getLogger(__name__)

PIECE_HEAD = struct.Struct("<QQId")  # next sequence, position, samples, Unix time of arrival
_REMEMBERED_RUNS = 1000


class Journal:
    """Files of one run each. Every record is synced before the next is begun."""

    def __init__(self, folder: Path, marks: dict[str, Mark], file_size: int) -> None:
        self.folder = make_folder(folder)
        self.marks = marks
        self.runs: dict[str, Run] = {}
        self.sizes: dict[Path, int] = {}
        self._file_size = file_size
        self._growing: dict[str, Path] = {}
        remove_drafts(folder)

    @property
    def size(self) -> int:
        return sum(self.sizes.values())

    def recall(self, session: str) -> int:
        marks = self.marks.values()
        return max((mark.sequence for mark in marks if mark.session == session), default=0)

    def store(self, batch: Batch) -> None:
        run = self._run_for(batch)
        name, position, now = run.stream.run, batch.position - run.mark.origin, time.time()
        head = PIECE_HEAD.pack(batch.sequence, position, batch.samples, now)
        record = pack(Kind.FRAME, head, *(a.view(np.uint8).ravel().data for a in batch.arrays()))
        path = self._growing.get(name)
        if path in self.sizes and self.sizes[path] < self._file_size:
            self.sizes[path] = append(path, self.sizes[path], [record])
        else:
            path = self.folder / f"{name}-{position:019}.raw"
            # Without these two the samples mean nothing, so they are written twice.
            preface = [run.stream.to_record(), pack_note(run.mark.model_dump())] * 2
            write_whole(path, [*preface, record])
            self.sizes[path] = sum(map(len, preface)) + len(record)
            self._growing[name] = path
        if name not in self.marks:
            self.end(batch.session)
            stream = run.stream
            log.info("stream %r begins run %s of %d detectors", stream.name, name, stream.detectors)
        self.runs[name], self.marks[name], run.ended = run, run.mark, False
        offset = self.sizes[path] - len(record) + HEAD_SIZE + PIECE_HEAD.size
        run.add(Piece(path, offset, position, batch.samples, now), batch.sequence)

    def end(self, session: str) -> None:
        for run in self.runs.values():
            run.ended |= run.mark.session == session

    def tidy(self) -> None:
        """Delete what the outbox now holds. Call it only once the marks are saved."""
        needed = {piece.path for run in self.runs.values() for piece in run.pieces}
        for path in self.sizes.keys() - needed:
            path.unlink(missing_ok=True)
            sync(self.folder)
            del self.sizes[path]
        for name in [name for name, run in self.runs.items() if not run.pending]:
            del self.runs[name]
            self._growing.pop(name, None)
        # A session's latest run tells its repeated blocks from new ones.
        latest = {self.marks[name].session: name for name in sorted(self.marks)}
        kept = {*sorted(latest.values())[-_REMEMBERED_RUNS:], *self.runs}
        for name in self.marks.keys() - kept:
            del self.marks[name]

    def _run_for(self, batch: Batch) -> Run:
        name = max((n for n, m in self.marks.items() if m.session == batch.session), default=None)
        if name is not None:
            mark = self.marks[name]
            if mark.source_id == batch.stream.id and batch.position - mark.origin >= mark.stop:
                return self.runs.get(name) or Run(_run_stream(batch.stream, name, mark), mark)
        mark = Mark(
            name=batch.stream.name,
            session=batch.session,
            source_id=batch.stream.id,
            origin=min(0, batch.position),
        )
        stream = _run_stream(batch.stream, new_run_name(max(self.marks, default=None)), mark)
        before = name or max((n for n, m in self.marks.items() if m.name == mark.name), default="")
        mark.notes = seam_notes(self.marks.get(before), mark, stream, batch.position - mark.origin)
        return Run(stream, mark)


def _run_stream(source: Stream, name: str, mark: Mark) -> Stream:
    start = time_at(source, mark.origin) if mark.origin else source.start
    return replace(source, run=name, start=start)
