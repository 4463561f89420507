"""The names in an archive: STREAM/RUN/RUN-POSITION.tpk, with a suffix for all but first copies."""

import glob
import hashlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ...codec import InputError

OPEN_FILES = ".open"
"""A folder with a namesake of each file that is still being written."""
GROUND_MARK, KEPT_MARK = "_KEEP.txt", ".kept"
"""Files that show whose a folder is. No stream's folder can have these names."""
STATUS_FILE = ".status"
"""In the folder of either daemon."""

# No other folder's name has an @.
_ATTACHED = "@attachments"
_SAFE_NAME = re.compile(r"[0-9A-Za-z][\w.+-]{0,99}", re.ASCII)
_FILE_NAME = re.compile(r"(.+)-(\d{19})(?:\.(partial|upgrade|patch)(?:-([0-9a-f]{8}))?)?\.tpk")


class RunFile(NamedTuple):
    """What a file's name says. Its `kind` is one of:

    (empty)  the spans as they first came.
    partial  what survived of one damaged span.
    upgrade  another version of all detectors, from the request or the kept file that `tag` names.
    patch    the same, of some detectors.
    """

    run: str
    position: int
    kind: str = ""
    tag: str = ""

    @property
    def is_upgrade(self) -> bool:
        return self.kind in ("upgrade", "patch")

    def __str__(self) -> str:
        suffix = f".{self.kind}" * bool(self.kind) + f"-{self.tag}" * bool(self.tag)
        return f"{self.run}-{self.position:019}{suffix}.tpk"


def run_file(name: str) -> RunFile | None:
    found = _FILE_NAME.fullmatch(name) if name.isascii() else None
    return RunFile(found[1], int(found[2]), found[3] or "", found[4] or "") if found else None


def run_files(folder: Path) -> list[RunFile]:
    """Those of the run that the folder is named for, in order."""
    names = (run_file(path.name) for path in folder.glob("*.tpk"))
    return sorted(name for name in names if name and name.run == folder.name)


def all_run_files(archive: Path) -> Iterator[RunFile]:
    """In no order."""
    return filter(None, (run_file(path.name) for path in archive.glob("[!.]*/[!.]*/*.tpk")))


def has_runs(archive: Path) -> bool:
    return any(all_run_files(archive))


def run_folders(archive: Path, run: str) -> Iterator[Path]:
    """Wherever a stream has a run of this name."""
    return archive.glob(f"*/{glob.escape(run)}/")


def holds_attachments(file: Path) -> bool:
    return file.parents[1].name.endswith(_ATTACHED)


def check_archive(folder: Path) -> None:
    """Raises unless this is the top folder of a ground's archive, or is empty."""
    remedy = "name the ground's --archive"
    if not folder.is_dir():
        raise InputError(f"{folder} is no folder: {remedy}")
    if (folder / GROUND_MARK).exists():
        return
    if (folder / KEPT_MARK).exists() or (folder / "state").is_file():
        raise InputError(f"{folder} is an uplink's folder: {remedy}")
    tops = [top for top in folder.resolve().parents[:2] if (top / GROUND_MARK).exists()]
    if tops or any(
        run_file(p.name) for depth in ("", "[!.]*/") for p in folder.glob(f"{depth}[!.]*.tpk")
    ):
        raise InputError(f"{folder} is only a part of an archive: {remedy}")
    is_blank = all(path.name == "lost+found" for path in folder.glob("[!.]*"))
    if not (is_blank or (folder / OPEN_FILES).is_dir() or has_runs(folder)):
        raise InputError(f"{folder} is not a ground's archive: {remedy}")


def folder_name(text: str, is_attached: bool = False) -> str:
    """A stream's or a run's name if that is a harmless file name, or else a stand-in that is."""
    if not _SAFE_NAME.fullmatch(text):
        digest = hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()[:12]
        text = re.sub(r"[^0-9A-Za-z]+", "_", text)[:60] + f"={digest}"
    return text + _ATTACHED * is_attached
