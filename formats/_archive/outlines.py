"""What a selection must know of a file to pass it over, remembered in the user's cache folder.

An archive has no index, and a run's name does not tell its times: clocks step, and old data may be
sent again. So each file is looked into once, and after that only if it has changed.
"""

import hashlib
import json
import math
import os
import sqlite3
import sys
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...codec import FormatError, Stream
from .descriptions import names_digest
from .index import Damage, index_file, spans_of
from .layout import run_file
from .read_plan import times_of

OBSERVATION = "todpack_observation"
"""The key of `meta` that ties runs of samples and of attachments to one recording."""
# Fewer files are quickly read again.
_FEWEST_CACHED = 64
_BATCH = 1000


class Outline(NamedTuple):
    """Of a file whose first description is sound."""

    name: str
    run: str
    detectors: int
    is_attached: bool = False
    """The file holds the attachments of the stream `name`."""
    observation: str = ""
    labels: str | None = None
    """Equal for files with the same detectors. None if the file may hold several sets."""
    first: float = -math.inf
    last: float = math.inf
    """No sample lies outside these times."""
    surveyed: bool = False
    """The file's records have been walked. If its times are still open, it is not sound."""

    @property
    def is_bounded(self) -> bool:
        return self.first > -math.inf or self.last < math.inf


def described_as(stream: Stream) -> Outline:
    name = stream.name if stream.attached_to is None else stream.attached_to
    observation = stream.meta.get(OBSERVATION)
    is_attached = stream.attached_to is not None
    return Outline(
        name,
        stream.run,
        stream.detectors,
        is_attached,
        observation if type(observation) is str else "",
    )


def outline_of(path: Path, stream: Stream, following: str) -> Outline:
    """From the first description, and from the names that a ground gave this file and the next."""
    outline = described_as(stream)
    if (position := _position(path.name, stream.run)) is None:
        return outline
    outline = outline._replace(labels=_labels_key(stream))
    stop = _position(following, stream.run)
    if stop is None or "time" in stream.channels or stream.start is None or stream.rate is None:
        return outline
    first, last = (stream.start + sample / stream.rate for sample in (position, stop - 1))
    return outline._replace(first=first, last=last)


def surveyed(path: Path, outline: Outline) -> Outline:
    """With the times of the file's own samples, unless it is damaged, unfinished or untimed."""
    entries = index_file(path)
    keys = {_labels_key(entry) for entry in entries if isinstance(entry, Stream)}
    labels = keys.pop() if len(keys) == 1 else None
    outline = outline._replace(labels=labels, first=-math.inf, last=math.inf, surveyed=True)
    if any(isinstance(entry, Damage) for entry in entries):
        return outline
    first, last = math.inf, -math.inf
    for span in spans_of(entries):
        try:
            times = times_of(span)
        except FormatError:
            return outline
        if times is None:
            return outline
        first, last = np.fmin.reduce(times, initial=first), np.fmax.reduce(times, initial=last)
    return outline._replace(first=float(first), last=float(last))


def _labels_key(stream: Stream) -> str:
    return names_digest(stream.names) if stream.names else str(stream.detectors)


def _position(name: str, run: str) -> int | None:
    found = run_file(name)
    return found.position if found and (found.run, found.kind) == (run, "") else None


def stamp_of(path: str) -> str:
    """Changes whenever the file does."""
    found = os.stat(path)  # noqa: PTH116
    return f"{found.st_ino} {found.st_size} {found.st_mtime_ns} {found.st_ctime_ns}"


class OutlineCache:
    """Only ever saves time: if it is unwritable, busy or damaged, the files are read instead."""

    def __init__(self, archive: Path, files: int) -> None:
        self._database: sqlite3.Connection | None = None
        self._unsaved: list[tuple[bytes, str, bytes]] = []
        self._prefix = len(os.path.join(archive, ""))  # noqa: PTH118
        if files < _FEWEST_CACHED:
            return
        with suppress(OSError, RuntimeError):
            home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
            key = hashlib.sha256(os.fsencode(archive.resolve())).hexdigest()[:32]
            self._path = home / "todpack" / "archives" / f"{key}.2.sqlite"
            if not self._path.resolve().is_relative_to(archive.resolve()):
                (home / "todpack").mkdir(mode=0o700, parents=True, exist_ok=True)
                self._path.parent.mkdir(exist_ok=True)
                self._connect()

    def get(self, path: str, stamp: str) -> Outline | None:
        if self._database is None:
            return None
        try:
            query = "SELECT outline, seal FROM outlines WHERE path = ?"
            row = self._database.execute(query, [self._key(path)]).fetchone()
        except sqlite3.Error as error:
            self._give_up(error)
            return None
        if row is None or row[1] != _seal(stamp, row[0]):
            return None
        fields = json.loads(row[0])
        return Outline._make(sys.intern(one) if isinstance(one, str) else one for one in fields)

    def put(self, path: str, stamp: str, outline: Outline) -> None:
        """stamp: taken before the file was read."""
        text = json.dumps(outline)
        self._unsaved.append((self._key(path), text, _seal(stamp, text)))
        if len(self._unsaved) >= _BATCH:
            self._save()

    def close(self) -> None:
        self._save()
        if self._database:
            self._database.close()

    def _key(self, path: str) -> bytes:
        return os.fsencode(path[self._prefix :])

    def _connect(self) -> None:
        try:
            self._database = sqlite3.connect(self._path, timeout=1)
            self._database.execute(
                "CREATE TABLE IF NOT EXISTS outlines (path PRIMARY KEY, outline, seal)"
            )
        except sqlite3.Error as error:
            self._give_up(error)

    def _save(self) -> None:
        rows, self._unsaved = self._unsaved, []
        if self._database and rows:
            try:
                with self._database:
                    self._database.executemany("REPLACE INTO outlines VALUES (?, ?, ?)", rows)
            except sqlite3.Error as error:
                self._give_up(error)

    def _give_up(self, error: sqlite3.Error) -> None:
        if self._database:
            self._database.close()
        self._database = None
        # A busy or full database is worth keeping. A damaged one is begun again next time.
        if not isinstance(error, sqlite3.OperationalError):
            with suppress(OSError):
                self._path.unlink()


def _seal(stamp: str, text: object) -> bytes:
    """Ties an outline to the state of its file, and shows damage to the outline itself."""
    return hashlib.sha256(f"{stamp} {text}".encode()).digest()[:8]
