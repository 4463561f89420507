"""Reads the journal back after a restart."""

import errno
import logging
import math
import os
from contextlib import suppress
from pathlib import Path

from pydantic import ValidationError

from ...codec import FormatError, Stream
from ...codec.internal import HEAD_SIZE, OVERHEAD, Kind, TruncatedError, peek, read_note
from ...formats.internal import make_folder, sync
from .._common.state_files import set_aside, sound_records
from .._protocol.ingest_messages import POSITION_LIMIT, sample_size
from .._protocol.runs import Mark, Piece, Run, is_uplinks
from .journal import PIECE_HEAD, Journal

log = logging.getLogger(__name__)


def recover(journal: Journal, aside: Path) -> None:
    """Take up every sound record. A torn tail is cut off; anything else is kept in `aside`."""
    for path in sorted(journal.folder.glob("*.raw")):
        try:
            content = path.read_bytes()
        except OSError as error:
            if error.errno != errno.EIO:
                raise
            log.error("cannot read %s, so it is set aside in %s", path, aside)
            path.replace(make_folder(aside) / path.name)
            continue
        run, used = _recover_file(journal, path, content)
        size, end = len(content), 0
        for start, stop in [*used, (size, size)]:
            if start > end and not (start == size and used and _is_torn(content[end:])):
                kept, is_new = set_aside(aside, content[end:start])
                log.error("%d damaged bytes of %s are set aside as %s", start - end, path, kept)
                if run and is_new:
                    text = f"{start - end} bytes of the uplink's journal were damaged"
                    run.mark.notes.append({"kind": "damaged", "text": text})
            end = stop
        journal.sizes[path] = used[-1][1] if used else 0
        if journal.sizes[path] < size:
            log.warning("cut the torn tail off %s", path)
            os.truncate(path, journal.sizes[path])
        # After a kill the last record may be in memory only, and it is about to be acknowledged.
        sync(path)
    sync(journal.folder)


def _is_torn(tail: bytes) -> bool:
    try:
        return peek(tail)[1] > len(tail)
    except FormatError as error:
        return isinstance(error, TruncatedError) or not tail.strip(b"\0")


def _recover_file(
    journal: Journal, path: Path, content: bytes
) -> tuple[Run | None, list[tuple[int, int]]]:
    """The file's run, and the byte ranges that were of use."""
    stream = mark = run = None
    used = []
    for offset, record in sound_records(content):
        with suppress(FormatError, ValidationError):
            kind, _ = peek(record)
            if kind is Kind.DESCRIPTION:
                stream = Stream.from_record(record)
            elif kind is Kind.NOTE:
                mark = Mark.model_validate(read_note(record))
            elif stream and mark and is_uplinks(stream):
                mark = journal.marks.setdefault(stream.run, mark)
                run = journal.runs.setdefault(stream.run, Run(stream, mark))
                if run.stream.id != stream.id or not _add_piece(run, path, offset, record):
                    continue
            else:
                continue
            used.append((offset, offset + len(record)))
    return run, used


def _add_piece(run: Run, path: Path, offset: int, record: bytes) -> bool:
    size = len(record) - OVERHEAD - PIECE_HEAD.size
    if size <= 0:
        return False
    sequence, position, samples, arrived = PIECE_HEAD.unpack_from(record, HEAD_SIZE)
    earliest = run.pieces[-1].stop if run.pieces else 0
    if not (
        size == samples * sample_size(run.stream)
        and earliest <= position < 2 * POSITION_LIMIT
        and sequence < 1 << 62
        and math.isfinite(arrived)
    ):
        return False
    run.add(Piece(path, offset + HEAD_SIZE + PIECE_HEAD.size, position, samples, arrived), sequence)
    return True
