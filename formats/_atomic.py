"""Output that appears whole or not at all."""

import errno
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..codec import InputError

PARTIAL_PREFIX = ".todpack-partial-"
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def check_output(path: Path, force: bool) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder: name a file to write")
    if not path.parent.is_dir():
        raise InputError(f"the folder {path.parent} does not exist: create it first")
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a regular file: name a file to write")
    if os.path.lexists(path) and not force:
        raise InputError(f"{path} already exists: use --force to replace it")


def check_distinct(source: Path, output: Path) -> None:
    if output.exists() and source.exists() and output.samefile(source):
        raise InputError(f"{output} is the input itself: name another file to write")


@contextmanager
def atomic_output(path: str | os.PathLike[str], force: bool) -> Iterator[Path]:
    """Give a temporary path, and move what was written there to `path` on success.

    The temporary file has the final name, in a private folder beside it: some libraries choose
    their format by the name, and a writer may keep scratch files there.
    """
    path = Path(path)
    check_output(path, force)
    try:
        folder = Path(tempfile.mkdtemp(prefix=PARTIAL_PREFIX, dir=path.parent))
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    try:
        temporary = folder / path.name
        yield temporary
        publish(temporary, path, force)
    except OSError as error:
        if error.errno in _FULL and not error.filename:
            raise no_room(path) from error
        raise
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def no_room(path: Path) -> OSError:
    return OSError(f"there is no room to write {path}: free some space, or write it elsewhere")


def publish(finished: Path, path: Path, force: bool) -> None:
    _sync(finished)
    check_output(path, force)  # Writing can take hours: the name may have been taken since.
    finished.replace(path)
    _sync(path.parent)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
