"""What the archive is known to lack, which must outlast a restart.

Finished files may be moved away, so their absence shows nothing. A wipe shows by the loss of a file
that was still open, or of a marker that nobody has a reason to move. That the marker was ever there
is kept in a hidden file, which outlives `rm -r ARCHIVE/*`, and in a witness beside the archive,
which outlives the whole folder.
"""

from contextlib import suppress
from pathlib import Path

from pydantic import BaseModel

from ...formats.internal import GROUND_MARK, has_runs, make_folder, write_whole
from .._daemon.memory import Memory

_MARKER_TEXT = b"Leave this file here. Without it, todpack takes its archive to have been wiped.\n"


class _LossState(BaseModel):
    is_marked: bool = False
    is_inherited: bool = False  # It had data before this was kept, as from release 1.0.
    wiped: str | None = None
    holes: list[tuple[str, str, int]] = []
    reached: dict[str, tuple[str, int]] = {}


class Losses:
    def __init__(self, archive: Path) -> None:
        self.memory = Memory(archive / ".losses", _LossState)
        self.state = self.memory.state
        self._archive = archive
        place = archive.absolute()
        self._witness = place.parent / f".{place.name}.todpack"
        self._has_witness = False
        if not self.state.is_marked:
            self.state.is_inherited = has_runs(archive)
            with suppress(OSError):
                self.state.is_marked = self._witness.exists() and not self.state.is_inherited

    @property
    def is_blank(self) -> bool:
        return not (self.state.is_marked or self.state.is_inherited)

    def report_wipe(self, evidence: str) -> None:
        if not self.state.wiped:
            self.state.wiped, self.memory.has_news = evidence, True

    def check_marker(self) -> bool:
        """Whether the archive has just been found wiped. Its folder and marker are made anew."""
        if not self.state.is_marked or (self._archive / GROUND_MARK).exists():
            return False
        self.report_wipe(f"{self._archive} has been emptied, replaced or unmounted")
        make_folder(self._archive)
        self.memory.has_news = True
        self.memory.save()
        write_whole(self._archive / GROUND_MARK, [_MARKER_TEXT])
        return True

    def mark(self) -> None:
        """From now on the archive has something to lose."""
        if not self.state.is_marked:
            write_whole(self._archive / GROUND_MARK, [_MARKER_TEXT])
            self.state.is_marked = self.memory.has_news = True
        if not self._has_witness:
            self._has_witness = True
            # The folder above need not be the daemon's to write.
            with suppress(OSError):
                self._witness.write_bytes(b"Shows todpack that the archive beside it held data.\n")

    def keep_holes(self, holes: set[tuple[str, str, int]]) -> None:
        if self.state.holes != sorted(holes):
            self.state.holes, self.memory.has_news = sorted(holes), True
