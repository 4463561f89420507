"""Finding recordings under folders and globs."""

import glob
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from ...codec import TodpackError
from .detect import ZARR_METADATA, UnknownFormatError, detect, folder_format, named_like_recording
from .messages import counted, quote_names

_MARKERS = frozenset(("format", *ZARR_METADATA))
# A file with one of these names that cannot be opened is no loss.
_DOCUMENTS = (".txt", ".md", ".log", ".log.gz", ".pdf", ".png", ".jpg", ".html", ".json", "readme")


@dataclass(frozen=True)
class FoundFiles:
    recordings: list[Path]
    """With whatever may be one and cannot be read, so that opening it reports why."""
    others: list[Path]
    """The rest of what the folders hold."""


def find_recordings(arguments: Iterable[str | os.PathLike[str]]) -> FoundFiles:
    """Expand folders and globs. What names nothing is kept, so that opening it reports it."""
    recordings: dict[Path, None] = {}
    others: dict[Path, None] = {}
    for argument in map(Path, arguments):
        for path in _matches(argument) or [argument]:
            inside = {file: _may_be_recording(file) for file in _files_in(path)}
            recordings |= dict.fromkeys([file for file in inside if inside[file]] or [path])
            others |= dict.fromkeys(file for file in inside if not inside[file])
    return FoundFiles(list(recordings), [path for path in others if path not in recordings])


def passed_over(others: list[Path], why: str = "not a recording") -> list[str]:
    """The notice that names them, if there are any."""
    count = counted(len(others), "file")
    return [f"passed over {count} ({why}): {quote_names(list(map(str, others)))}"] if others else []


def strays_in_archive(folder: Path) -> tuple[dict[Path, str], list[Path]]:
    """Beside its .tpk files: why each possible recording cannot be read, and all other files."""
    faults, others = {}, []
    for path in (Path(name) for name in visible_paths(folder) if not name.lower().endswith(".tpk")):
        try:
            detect(path)
        except (TodpackError, OSError) as error:
            if _may_be_recording(path):
                faults[path] = str(error)
                continue
        others.append(path)
    return faults, others


def holds_recordings(folder: Path) -> bool:
    return any(_may_be_recording(Path(path)) for path in visible_paths(folder))


def visible_paths(folder: str | Path, *, unlistable: bool = False) -> Iterator[str]:
    """Files below a folder, in order, without hidden names. A dirfile or Zarr store is one.

    They are text, which for a year's archive is several times faster than `Path`. A subfolder
    that cannot be listed raises OSError, or with `unlistable` is given like a file.
    """
    return _walk(folder, _entries(folder), unlistable)


def _walk(folder: str | Path, entries: list[os.DirEntry[str]], unlistable: bool) -> Iterator[str]:
    for entry in entries:
        path, is_link = entry.path, entry.is_symlink()
        if entry.name.startswith("."):
            continue
        # Unlike an entry, os.path takes a loop of links for no folder.
        if not (os.path.isdir(path) if is_link else entry.is_dir()):  # noqa: PTH112
            yield path
        elif not (is_link and Path(folder).resolve().is_relative_to(Path(path).resolve())):
            try:
                below = _entries(path)
            except OSError:
                if not unlistable:
                    raise
                yield path
                continue
            # The listing spares most folders the look-ups of `folder_format`.
            marked = path.lower().endswith(".zarr") or any(e.name in _MARKERS for e in below)
            if marked and folder_format(path):
                yield path
            else:
                yield from _walk(path, below, unlistable)


def _entries(folder: str | Path) -> list[os.DirEntry[str]]:
    with os.scandir(folder) as entries:
        return sorted(entries, key=lambda entry: entry.name)


def _matches(pattern: Path) -> list[Path]:
    """What a glob matches, less the parts of any dirfile or store that it matches too."""
    if os.path.lexists(pattern):
        return []
    matches = sorted(map(Path, glob.glob(str(pattern), recursive=True)))  # noqa: PTH207
    wholes = set(filter(folder_format, matches))
    return [path for path in matches if wholes.isdisjoint(path.parents)]


def _files_in(folder: Path) -> list[Path]:
    try:
        paths = [] if folder_format(folder) else list(visible_paths(folder, unlistable=True))
    except OSError:  # It is a file, or opening it will say what is wrong.
        return []
    return list(map(Path, paths))


def _may_be_recording(path: Path) -> bool:
    if named_like_recording(path.name):
        return True
    try:
        if path.exists() and not (path.is_file() or path.is_dir()):  # A socket or a pipe.
            return False
        detect(path)
    except UnknownFormatError:
        return False
    except (TodpackError, OSError):
        return not path.name.lower().endswith(_DOCUMENTS)
    return True
