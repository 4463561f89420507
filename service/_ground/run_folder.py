"""The files of one run. They alone say what the ground has: there is no index to go stale."""

import hashlib
import re
from bisect import bisect_left, bisect_right, insort
from pathlib import Path

from cachetools import LRUCache

from .._protocol.runs import split_key
from .archive_file import ArchiveFile, survey

_SAFE_NAME = re.compile(r"[0-9A-Za-z][\w.+-]{0,99}", re.ASCII)
# Bounds memory. Finding where a file stops means reading all of it.
_REMEMBERED_STOPS = 256


def folder_name(stream: str) -> str:
    """The stream's name if that is a harmless file name, or else a stand-in that is."""
    if _SAFE_NAME.fullmatch(stream):
        return stream
    digest = hashlib.sha256(stream.encode(errors="surrogatepass")).hexdigest()[:12]
    return re.sub(r"[^0-9A-Za-z]+", "_", stream)[:60] + f"={digest}"


class RunFolder:
    """Each file holds every span from the position in its name to its last one.

    A damaged span has a file to itself, which counts as absent so that a sound copy replaces it.
    """

    def __init__(self, archive: Path, stream: str, run: str) -> None:
        self.stream = stream
        name, is_attached = split_key(stream)
        # No other folder's name has an @.
        self.path = archive / (folder_name(name) + "@attachments" * is_attached) / run
        self.open_file: ArchiveFile | None = None
        self._run = run
        self._stops: LRUCache[int, int] = LRUCache(_REMEMBERED_STOPS)
        pattern = re.compile(re.escape(run) + r"-(\d{19})\.tpk", re.ASCII)
        names = (path.name for path in self.path.glob("*.tpk"))
        self._starts = sorted(int(match[1]) for match in map(pattern.fullmatch, names) if match)

    def file_path(self, position: int, partial: bool = False) -> Path:
        return self.path / f"{self._run}-{position:019}{'.partial' * partial}.tpk"

    def open(self, position: int, file: ArchiveFile) -> None:
        if position not in self._starts:
            insort(self._starts, position)
        self._stops.pop(position, None)
        self.open_file = file

    def close(self) -> None:
        if file := self.open_file:
            start = int(file.path.stem[-19:])
            # What a file held that vanished before its end is wanted again.
            self._stops[start] = file.stop if file.ended else start
        self.open_file = None

    def held(self, position: int, stop: int) -> int:
        """How many of these positions the files cover."""
        covered = 0
        for index in range(max(0, bisect_right(self._starts, position) - 1), len(self._starts)):
            if (start := self._starts[index]) >= stop:
                break
            covered += max(0, min(stop, self._stop(start)) - max(position, start))
        return covered

    def has_hole_before(self, position: int) -> bool:
        """Whether an earlier file, and the damaged spans after it, stop short of this position."""
        index = bisect_left(self._starts, position)
        if not index or not self.file_path(self._starts[index - 1]).exists():
            return False
        reach = self._stop(self._starts[index - 1])
        while reach < position and (partial := self.file_path(reach, partial=True)).exists():
            if (stop := survey(partial).stop) <= reach:
                break
            reach = stop
        return reach < position

    def _stop(self, start: int) -> int:
        path = self.file_path(start)
        if self.open_file and self.open_file.path == path:
            return self.open_file.stop
        if start not in self._stops:
            # Finished files may be moved away at any time.
            self._stops[start] = survey(path).stop if path.exists() else start
        return self._stops[start]
