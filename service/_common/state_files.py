"""A daemon's own files: its state, the records it reads back, and what it sets aside."""

import errno
import hashlib
import logging
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from mmap import ACCESS_READ, mmap
from pathlib import Path
from typing import Any

from ...codec import FormatError
from ...codec.internal import (
    HEAD_SIZE,
    Bytes,
    TooNewError,
    find_record,
    pack_note,
    peek,
    read_note,
    unpack,
)
from ...formats.internal import make_folder, write_whole
from .errors import ServiceError

log = logging.getLogger(__name__)

# Release 1.0 wrote layout 1. It must refuse this one, in which it would miss most sessions.
LAYOUT_VERSION = 2
# The reserve is 5% of a disk, up to this. Both are round figures, far above what a state needs.
_MOST_RESERVE = 256 << 20


def set_aside(folder: Path, data: Bytes) -> tuple[Path, bool]:
    """Keep unusable bytes under their hash. Returns the file, and whether it is new."""
    path = make_folder(folder) / f"{hashlib.sha256(data).hexdigest()[:16]}.bin"
    is_new = not path.exists()
    if is_new:
        write_whole(path, [data])
    return path, is_new


def move_aside(folder: Path, path: Path) -> None:
    """Keep a whole file that is unusable, without reading it."""
    log.error("%s is damaged, so it is set aside in %s", path, folder)
    path.replace(make_folder(folder) / path.name)


def spare_bytes(folder: Path, reserves: float = 1) -> int:
    """Free space beyond a reserve, which keeps state files and logs writable."""
    usage = shutil.disk_usage(folder)
    return usage.free - int(reserves * min(_MOST_RESERVE, usage.total // 20))


def drop_cached(path: Path) -> None:
    """Make the next read come from the disk.

    After a failed fsync Linux keeps the bytes in memory as if written. A daemon that was killed
    before it could cut them off must not find them at its restart, and acknowledge them.
    """
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError), path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


@contextmanager
def mapped(path: Path) -> Iterator[mmap | bytes]:
    if not path.stat().st_size:
        yield b""
        return
    with path.open("rb") as file, mmap(file.fileno(), 0, access=ACCESS_READ) as content:
        yield content


def sound_records(content: mmap | bytes) -> Iterator[tuple[int, bytes]]:
    """The offset and bytes of each record that passes its checksum, whatever lies between."""
    offset: int | None = 0
    while offset is not None and offset < len(content):
        try:
            record = content[offset : offset + peek(content[offset : offset + HEAD_SIZE])[1]]
            unpack(record)
        except TooNewError:
            raise
        except FormatError:
            offset = find_record(content, offset + 1)
        else:
            yield offset, record
            offset += len(record)


def save_state(path: Path, state: dict[str, Any]) -> None:
    # Twice, so that one bad bit does not stop a daemon that nobody can visit.
    write_whole(path, [pack_note({"layout": LAYOUT_VERSION, **state})] * 2)


def load_state(path: Path) -> dict[str, Any] | None:
    """What was saved, or None if that is missing or damaged."""
    try:
        content = path.read_bytes()
    except OSError as error:
        if error.errno not in (errno.ENOENT, errno.EIO):
            raise
        return None
    for _, record in sound_records(content):
        with suppress(FormatError):
            state = read_note(record)
            layout = state.pop("layout", None)
            if layout in (1, LAYOUT_VERSION):
                return state
            if isinstance(layout, int) and layout > LAYOUT_VERSION:
                raise ServiceError(f"a later todpack wrote {path}: upgrade todpack")
    return None
