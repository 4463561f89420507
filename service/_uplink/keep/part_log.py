"""Which span each numbered part held, so that the ground can ask for a part by its number.

It lies with the kept copy, in `.parts`: a line of JSON for each part. If a crash made a part
twice, the later line holds.
"""

import json
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from pydantic import TypeAdapter, ValidationError

from ....formats.internal import make_folder, sync
from ..._protocol.requests import PartMark, PartRange

_PARTS_IN_A_FILE = 1000


class LoggedPart(NamedTuple):
    number: int
    stream_key: str
    run: str
    position: int
    stop: int


_LINE = TypeAdapter(LoggedPart)


def log_part(kept: Path, mark: PartMark, part: LoggedPart) -> None:
    folder = make_folder(kept / ".parts")
    path = folder / f"{mark.spool}.{mark.lane}.{part.number // _PARTS_IN_A_FILE}"
    is_new = not path.exists()
    with path.open("a", encoding="ascii") as file:
        # The break comes first, so that a torn line cannot spoil the next.
        file.write("\n" + json.dumps(part))
        file.flush()
        os.fsync(file.fileno())
    if is_new:
        sync(folder)


def logged_parts(kept: Path, wanted: PartRange) -> Iterator[LoggedPart]:
    first, last = (number // _PARTS_IN_A_FILE for number in (wanted.first, wanted.last))
    files = (kept / ".parts").glob(f"{wanted.spool}.{wanted.lane}.*")
    numbered = {int(path.suffix[1:]): path for path in files if path.suffix[1:].isdecimal()}
    for index in sorted(index for index in numbered if first <= index <= last):
        parts = {}
        for line in numbered[index].read_bytes().splitlines():
            with suppress(ValidationError):
                part = _LINE.validate_json(line)
                parts[part.number] = part
        yield from (parts[n] for n in sorted(parts) if wanted.first <= n <= wanted.last)


def prune_parts(kept: Path, before: float) -> None:
    """Remove the files that were last written before this Unix time."""
    for path in (kept / ".parts").glob("*"):
        if path.stat().st_mtime < before:
            path.unlink()
