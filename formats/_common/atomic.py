"""Writes that appear whole or not at all, and that survive a power cut."""

import errno
import os
import shutil
import tempfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ...codec import InputError
from ...codec.internal import Bytes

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
    with _private_folder(path) as folder:
        yield folder / path.name
        publish(folder / path.name, path, force)


@contextmanager
def atomic_folder(path: Path, force: bool, marks: Collection[str]) -> Iterator[Path]:
    """The same for a folder. It replaces only one of its own kind, which holds one of `marks`."""

    def check() -> None:
        if not path.is_dir():
            check_output(path, force)
        elif any(path.iterdir()) and not any((path / mark).is_file() for mark in marks):
            raise InputError(f"{path} holds other files: name a new folder")
        elif any(path.iterdir()) and not force:
            raise InputError(f"{path} already exists: use --force to replace it")

    check()
    # The link's or the dot's own name is not the folder's.
    target = path.resolve() if path.is_dir() else path
    if Path.cwd().is_relative_to(target):
        raise InputError(f"{path} holds the current folder: name a new folder")
    with _private_folder(target) as folder:
        yield (finished := folder / target.name)
        for written in (*finished.rglob("*"), finished):
            sync(written)
        check()
        if os.path.lexists(target):
            target.rename(Path(tempfile.mkdtemp(dir=folder), "replaced"))
        _rename(finished, target)


@contextmanager
def _private_folder(path: Path) -> Iterator[Path]:
    try:
        folder = Path(tempfile.mkdtemp(prefix=PARTIAL_PREFIX, dir=path.parent))
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    try:
        yield folder
    except OSError as error:
        if error.errno in _FULL and not error.filename:
            raise no_room(path) from error
        raise
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def no_room(path: Path) -> OSError:
    return OSError(f"there is no room to write {path}: free some space, or write it elsewhere")


def publish(finished: Path, path: Path, force: bool) -> None:
    """Give a finished file its name, durably. Both paths must be on one file system."""
    sync(finished)
    check_output(path, force)  # Writing can take hours: the name may have been taken since.
    _rename(finished, path)


def write_whole(path: Path, parts: Iterable[Bytes]) -> None:
    """For a daemon's own files: the file appears complete, or stays as it was.

    After an error it may be either, since the folder's sync comes after the rename.
    """
    draft = path.with_name(f".{path.name}.draft")
    try:
        with draft.open("wb") as file:
            file.writelines(parts)
        sync(draft)
        _rename(draft, path)
    except OSError:
        with suppress(OSError):
            draft.unlink()
        raise


def remove_drafts(folder: Path, prefix: str = "") -> None:
    """Clear away what a `write_whole` left when its process died."""
    for draft in folder.glob(f".{prefix}*.draft"):
        with suppress(OSError):
            draft.unlink()


def append(path: Path, size: int, parts: Iterable[Bytes], durable: bool = True) -> int:
    """Write after the first `size` bytes, and return the new size. A failure leaves no trace."""
    try:
        with path.open("r+b") as file:
            file.seek(size)
            file.writelines(parts)
            file.truncate()
            if durable:
                os.fsync(file.fileno())
            return file.tell()
    except OSError:
        with suppress(OSError):
            os.truncate(path, size)
        raise


def sync(path: Path) -> None:
    """Put a file's contents, or a folder's list of names, on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def make_folder(path: Path) -> Path:
    """Like `mkdir -p`, with each new name synced to the disk."""
    if not path.is_dir():
        make_folder(path.parent)
        path.mkdir(exist_ok=True)
        try:
            sync(path.parent)
        except OSError:
            # Or the next call would take the name for synced.
            with suppress(OSError):
                path.rmdir()
            raise
    return path


def make_top_folder(path: Path) -> Path:
    """For a daemon's start: one that was killed may have made the folder and not synced it."""
    device = make_folder(path).stat().st_dev
    for parent in path.resolve().parents:
        if parent.stat().st_dev == device and os.access(parent, os.R_OK | os.W_OK):
            sync(parent)
    return path


def _rename(finished: Path, path: Path) -> None:
    finished.replace(path)
    sync(path.parent)
