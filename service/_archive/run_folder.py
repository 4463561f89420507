"""The files of one run. They alone say what an archive has: there is no index to go stale."""

from bisect import bisect_left, bisect_right, insort
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from cachetools import LRUCache

from ...formats.internal import RunFile, folder_name, reach_of, run_files
from .._protocol.runs import split_key
from .archive_file import ArchiveFile, survey

# Bounds memory. Finding where a file stops means reading all of it.
_REMEMBERED_STOPS = 256


class RunFolder:
    """Each file holds every span from the position in its name to its last one.

    A damaged span has a file to itself, which counts as absent so that a sound copy replaces it.
    Nor do upgrades count: a first copy that comes after one is stored beneath it.
    """

    def __init__(self, archive: Path, stream: str, run: str) -> None:
        self.stream = stream
        self.path = archive / folder_name(*split_key(stream)) / run
        self.open_file: ArchiveFile | None = None
        self._run = run
        self._open_start = 0
        self._stops: LRUCache[int, int] = LRUCache(_REMEMBERED_STOPS)
        self._extents: dict[RunFile, tuple[int, int]] = {}
        self._starts = [name.position for name in run_files(self.path) if not name.kind]

    def file_path(self, position: int, kind: str = "", tag: str = "") -> Path:
        return self.path / str(RunFile(self._run, position, kind, tag))

    def open(self, position: int, file: ArchiveFile) -> None:
        if position not in self._starts:
            insort(self._starts, position)
        self._stops.pop(position, None)
        self.open_file, self._open_start = file, position

    def close(self) -> None:
        if file := self.open_file:
            start = self._open_start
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
        """Whether an earlier file, and the other versions after it, stop short of this position."""
        index = bisect_left(self._starts, position)
        if not index or not self.file_path(self._starts[index - 1]).exists():
            return False
        reach = self._stop(self._starts[index - 1])
        if reach < position:
            reach = reach_of(self._other_versions(("partial", "upgrade"), position), reach)
        return reach < position

    def is_refilled_before(self, position: int) -> bool:
        """Whether upgrades have filled a hole. That the file before it is gone shows nothing."""
        upgrades = self._other_versions(("upgrade",), position)
        return any(stop >= position for _, stop in upgrades) and not self.has_hole_before(position)

    def _other_versions(self, kinds: tuple[str, ...], before: int) -> Iterator[tuple[int, int]]:
        """Where each such file follows on, and where it stops."""
        for name in run_files(self.path):
            if name.kind in kinds and name.position < before:
                if name not in self._extents:
                    with suppress(FileNotFoundError):
                        file = survey(self.path / str(name))
                        self._extents[name] = file.follows or 0, file.stop
                yield self._extents.get(name, (0, 0))

    def _stop(self, start: int) -> int:
        path = self.file_path(start)
        if self.open_file and self.open_file.path == path:
            return self.open_file.stop
        if start not in self._stops:
            # Finished files may be moved away at any time.
            self._stops[start] = survey(path).stop if path.exists() else start
        return self._stops[start]
