"""Reads the journal back after a restart."""

import errno
import logging
import os
from contextlib import suppress
from pathlib import Path

from pydantic import ValidationError

from ...codec import FormatError, Stream
from .._common.state_files import drop_cached, move_aside, set_aside, sound_records
from .._protocol.runs import is_uplinks
from .journal import Journal
from .journal_file import is_torn, list_files, read_block, read_preface_record
from .run_state import Run, RunState

log = logging.getLogger(__name__)


def recover(journal: Journal, aside: Path) -> None:
    """Take up every sound record. A torn tail is cut off; anything else is kept in `aside`."""
    for path in list_files(journal.folder):
        drop_cached(path)
        try:
            content = path.read_bytes()
        except OSError as error:
            if error.errno != errno.EIO:
                raise
            with suppress(OSError):
                move_aside(aside, path)
            continue
        run, used = _recover_file(journal, path, content)
        size, end = len(content), 0
        for start, stop in [*used, (size, size)]:
            if start > end and not (start == size and used and is_torn(content[end:])):
                is_new = _keep_damage(path, content[end:start], aside)
                if run and is_new:
                    text = f"{start - end} bytes of the uplink's journal were damaged"
                    run.state.notes.append({"kind": "damaged", "text": text})
                    journal.marks.put(run.stream.run, run.state)
            end = stop
        journal.sizes[path] = used[-1][1] if used else 0
        if journal.sizes[path] < size:
            log.warning("cut the torn tail off %s", path)
            with suppress(OSError):
                os.truncate(path, journal.sizes[path])
        journal.unsynced.append(path)
    journal.unsynced += [journal.folder, journal.folder.parent]
    journal.latest = max([journal.latest, *journal.runs])


def _keep_damage(path: Path, damage: bytes, aside: Path) -> bool:
    """Returns whether it is new. A full disk must not stop the start: sending is what frees it."""
    try:
        kept, is_new = set_aside(aside, damage)
    except OSError as error:
        log.error("%d damaged bytes of %s cannot be set aside: %s", len(damage), path, error)
        return True
    log.error("%d damaged bytes of %s are set aside as %s", len(damage), path, kept)
    return is_new


def _recover_file(
    journal: Journal, path: Path, content: bytes
) -> tuple[Run | None, list[tuple[int, int]]]:
    """The file's run, and the byte ranges that were of use."""
    stream = state = run = None
    used = []
    for offset, record in sound_records(content):
        with suppress(FormatError, ValidationError):
            item = read_preface_record(record)
            if isinstance(item, Stream):
                stream = item
            elif isinstance(item, RunState):
                state = item
            elif stream and state and is_uplinks(stream):
                if stream.run not in journal.runs:
                    state = journal.marks.of_session(state.session).get(stream.run, state)
                    journal.runs[stream.run] = Run(stream, state)
                run = journal.runs[stream.run]
                found = run.stream.id == stream.id and read_block(run, path, offset, record)
                if not found:
                    continue
                block, sequence = found
                run.add(block, sequence)
            else:
                continue
            used.append((offset, offset + len(record)))
    return run, used
