"""Telling what a path holds from its content, and finding recordings under folders and globs."""

import glob
import gzip
import os
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

from ...codec import FormatError, InputError
from ...codec.internal import MAGIC

G3_SIGNATURE = b"\x01\x01\x00\x00\x00"  # The little-endian marker, then version 1.
_HDF5 = b"\x89HDF\r\n\x1a\n"
_SIGNATURES = {
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "npz",
    b"PK\x05\x06": "npz",
    b"SIMPLE  =": "FITS",
    _HDF5: "HDF5",
    G3_SIGNATURE: "G3",
    MAGIC: "tpk",
}
# Never used to tell a format. A file in a folder with one of these is taken for a recording even
# if it is damaged, so that it is reported. Outputs' names drop them.
SUFFIXES = (".npy", ".npz", ".fits", ".fit", ".fits.gz", ".h5", ".hdf5", ".g3", ".g3.gz", ".tpk")


def is_gzip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def detect(path: Path) -> str:
    """The name of the format: a value of `_SIGNATURES`, "dirfile" or "archive"."""
    if path.is_dir():
        if (path / "format").is_file():
            return "dirfile"
        return "archive"
    if not path.exists():
        raise InputError(f"{path} does not exist: check its name")
    if not path.is_file():
        raise InputError(f"{path} is not a regular file: save the data to a file first")
    if not path.stat().st_size:
        raise FormatError(f"{path} is empty (0 bytes): fetch or write it again")
    zipped = is_gzip(path)
    try:
        with gzip.open(path) if zipped else path.open("rb") as file:
            head = file.read(4096 + len(_HDF5))
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise FormatError(
            f"{path} is a damaged or truncated gzip file ({error}): fetch it again"
        ) from error
    kind = next((kind for start, kind in _SIGNATURES.items() if head.startswith(start)), None)
    if kind is None and any(head[at:].startswith(_HDF5) for at in (512, 1024, 2048, 4096)):
        kind = "HDF5"  # After a user block, as MATLAB writes it.
    if kind is None:
        raise FormatError(
            f"{path} is damaged or in an unknown format (it starts with {head[:12]!r}): "
            "give a G3, HDF5, FITS, .npy, .npz or .tpk file, or a dirfile"
        )
    if zipped and kind not in ("FITS", "G3"):
        raise InputError(f"{path} is a gzipped {kind} file: unpack it with gunzip first")
    return kind


def visible_files(folder: Path) -> Iterator[Path]:
    """Files below a folder, in order. A dirfile counts as one. Hidden names are passed over."""
    return map(Path, visible_paths(folder))


def visible_paths(folder: str | Path) -> Iterator[str]:
    """`visible_files` as text, which for a year's archive is several times faster."""
    with os.scandir(folder) as entries:
        found = sorted(
            (entry.path, _is_folder(entry), entry.is_symlink())
            for entry in entries
            if not entry.name.startswith(".")
        )
    for path, is_folder, is_link in found:
        if not is_folder or os.path.isfile(f"{path}/format"):  # noqa: PTH113
            yield path
        elif not (is_link and Path(folder).resolve().is_relative_to(Path(path).resolve())):
            yield from visible_paths(path)


def _is_folder(entry: os.DirEntry[str]) -> bool:
    # Unlike an entry, a Path takes a loop of links for no folder.
    return Path(entry).is_dir() if entry.is_symlink() else entry.is_dir()


def holds_recordings(folder: Path) -> bool:
    return any(map(_may_be_recording, visible_files(folder)))


def find_recordings(arguments: Iterable[str | os.PathLike[str]]) -> list[Path]:
    """Expand folders and globs. What names nothing is kept, so that opening it reports it."""
    found: list[Path] = []
    for argument in map(Path, arguments):
        matches = [] if argument.exists() else glob.glob(str(argument), recursive=True)  # noqa: PTH207
        for path in sorted(map(Path, matches)) or [argument]:
            found += _recordings_in(path) or [path]
    return list(dict.fromkeys(found))


def _recordings_in(folder: Path) -> list[Path]:
    if not folder.is_dir() or detect(folder) == "dirfile":
        return []
    return [path for path in visible_files(folder) if _may_be_recording(path)]


def _may_be_recording(path: Path) -> bool:
    try:
        return path.name.lower().endswith(SUFFIXES) or bool(detect(path))
    except (InputError, FormatError):
        return False
    except OSError:
        return True  # Unreadable: keep it, so that opening it reports why.
