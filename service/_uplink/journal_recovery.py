"""Reads the journal back after a restart."""

import errno
import logging
import os
from contextlib import suppress
from pathlib import Path

from pydantic import ValidationError

from ...codec import FormatError, Stream
from ...formats.internal import make_folder, sync
from .._common.state_files import set_aside, sound_records
from .._protocol.runs import is_uplinks
from .journal import Journal
from .journal_file import SUFFIX, is_torn, read_block, read_preface_record
from .run_state import Run, RunState

log = logging.getLogger(__name__)


def recover(journal: Journal, aside: Path) -> None:
    """Take up every sound record. A torn tail is cut off; anything else is kept in `aside`."""
    for path in sorted(journal.folder.glob(f"*{SUFFIX}")):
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
            if start > end and not (start == size and used and is_torn(content[end:])):
                kept, is_new = set_aside(aside, content[end:start])
                log.error("%d damaged bytes of %s are set aside as %s", start - end, path, kept)
                if run and is_new:
                    text = f"{start - end} bytes of the uplink's journal were damaged"
                    run.state.notes.append({"kind": "damaged", "text": text})
            end = stop
        journal.sizes[path] = used[-1][1] if used else 0
        if journal.sizes[path] < size:
            log.warning("cut the torn tail off %s", path)
            os.truncate(path, journal.sizes[path])
        # After a kill the last record may be in memory only, and it is about to be acknowledged.
        sync(path)
    sync(journal.folder)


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
                state = journal.run_states.setdefault(stream.run, state)
                run = journal.runs.setdefault(stream.run, Run(stream, state))
                found = run.stream.id == stream.id and read_block(run, path, offset, record)
                if not found:
                    continue
                block, sequence = found
                run.add(block, sequence)
            else:
                continue
            used.append((offset, offset + len(record)))
    return run, used
