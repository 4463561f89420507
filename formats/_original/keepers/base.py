"""What a keeper is, and the parts that several of them share."""

import gzip
import os
import shutil
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

from numpy.typing import ArrayLike

from ..._common.atomic import PARTIAL_PREFIX
from ..._common.datasets import Dataset
from ..._signal.beside import Member
from ..._signal.layout import Layout
from ..skeleton import Extent

ONLY_FILE = "file"
"""The name of the one file of a recording that is neither a folder nor a zip."""
MARK = "todpack"
"""The name of the attribute in which a restored file says that it is not exact."""


class Source(NamedTuple):
    """One file of a recording. `name` is a relative path, with / between folders."""

    name: str
    size: int
    open: Callable[[], AbstractContextManager[IO[bytes]]]
    holes: Sequence[Extent] = ()
    """Bytes that need not travel, besides those of the arrays' `Storage`."""


@dataclass(frozen=True)
class Storage:
    """Where an array's numbers lie."""

    file: str
    extents: Sequence[Extent]
    """The bytes that need not travel."""
    address: Mapping[str, Any] | None = None
    """JSON that tells `put_together` where to write the array with the format's library. Without
    it, the array's own bytes lie in the one extent."""
    dtype: str | None = None
    """The type of those bytes, if it is not the dataset's. It states their order."""
    fortran: bool = False
    """Those bytes are in Fortran's order."""
    quanta: ArrayLike | Callable[[Layout], ArrayLike] = 0
    """If writing rounds floats: to what, for all detectors or for each."""


@dataclass(frozen=True)
class Pieces:
    """A recording, taken apart."""

    files: Sequence[Source]
    storages: Sequence[Storage | None]
    """For each member that was asked for. With None, its bytes travel as they are."""
    about: Mapping[str, Any] = field(default_factory=dict)
    """JSON for `put_together`."""
    is_folder: bool = False
    notices: Sequence[str] = ()


@dataclass(frozen=True)
class Assembly:
    """What `put_together` works from. It came out of a .tpk file, so none of it is trusted."""

    folder: Path
    """Holds the files, with every array that has no address in its place."""
    about: Mapping[str, Any]
    arrays: Sequence[tuple[Mapping[str, Any], Dataset]]
    """The others: each address, and the numbers to store there."""
    mark: str | None
    """ASCII text to put in the file's metadata, unless its samples are exact."""


class Keeper(NamedTuple):
    take_apart: Callable[[Path, Sequence[Member], ExitStack], Pieces]
    put_together: Callable[[Assembly, Path], None]
    """Makes the recording at a path that is on the folder's file system, and not yet taken."""
    suffixes: tuple[str, ...]
    marks: tuple[str, ...] = ()
    """If the recording may be a folder: it holds a file of one of these names."""


def source_of(path: Path, name: str = ONLY_FILE) -> Source:
    return Source(name, path.stat().st_size, lambda: path.open("rb"))


def sources_in(folder: Path) -> Iterator[Source]:
    """Every file below a folder, hidden ones too. A link stands for what it leads to."""
    for parent, folders, names in os.walk(folder, followlinks=True, onerror=_raise):
        here = Path(parent).resolve()
        folders[:] = [n for n in sorted(folders) if not here.is_relative_to((here / n).resolve())]
        # An output may be on its way into this folder.
        folders[:] = [name for name in folders if not name.startswith(PARTIAL_PREFIX)]
        for path in (Path(parent, name) for name in sorted(names)):
            if path.is_file():
                yield source_of(path, path.relative_to(folder).as_posix())


def _raise(error: OSError) -> None:
    raise error


def move_or_gzip(file: Path, output: Path) -> None:
    if output.suffix.lower() != ".gz":
        file.rename(output)
        return
    with file.open("rb") as plain, gzip.open(output, "wb", compresslevel=6) as zipped:
        shutil.copyfileobj(plain, zipped, 1 << 20)


def zip_members(archive: zipfile.ZipFile) -> tuple[list[Source], list[dict[str, Any]]]:
    """The members as files named by their numbers, and what `zip_again` needs of each."""
    files, members = [], []
    for number, info in enumerate(archive.infolist()):
        files.append(Source(str(number), info.file_size, partial(archive.open, info)))
        how = {"method": info.compress_type, "at": info.date_time, "mode": info.external_attr}
        members.append({"name": info.filename, **how})
    return files, members


def zip_entry(name: str, like: Mapping[str, Any]) -> zipfile.ZipInfo:
    """With the method, date and permissions of one of `zip_members`."""
    info = zipfile.ZipInfo(name, tuple(like["at"]))
    info.compress_type, info.external_attr = like["method"], like["mode"]
    return info


def zip_again(archive: zipfile.ZipFile, file: Path, member: Mapping[str, Any]) -> None:
    info = zip_entry(member["name"], member)
    with file.open("rb") as plain, archive.open(info, "w", force_zip64=True) as packed:
        shutil.copyfileobj(plain, packed, 1 << 20)
    file.unlink()
