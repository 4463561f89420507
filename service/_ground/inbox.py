"""The ground's end of file drop. `_uplink/pickup.py` describes the protocol."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ...codec import FormatError, InputError, Stream
from ...codec.internal import TooNewError, pack_end, peek, read_end
from ...formats.internal import make_folder, make_top_folder
from .._protocol.runs import is_uplinks
from .._protocol.span_parser import Parsed, SpanParser

_READ_SIZE = 1 << 20  # a round bound on memory
_END_SIZE = len(pack_end(0, last=True))
# Round figures. A file raises an alarm once it has had no marker, or has stayed
# incomplete, for this long.
_MARKER_SECONDS = 3600
_GROWTH_SECONDS = 5
# The pause before a file that could not be read is tried again.
_RETRY_SECONDS = 30


class Inbox:
    """Takes each file whose marker has come, and deletes the two once the archive has it."""

    def __init__(self, folder: Path, marker: str) -> None:
        self.waiting_bytes = 0
        self.waiting_seconds = 0.0
        self.trouble: str | None = None
        self.too_new: str | None = None
        self._folder = make_top_folder(folder)
        self._marker = marker
        self._retry_at: dict[Path, float] = {}
        self._errors: dict[Path, Exception] = {}

    def ready(self) -> list[Path]:
        found, now = {}, time.time()
        # An empty inbox may have been pruned, and the carrier needs it.
        with suppress(OSError):
            make_folder(self._folder)
        for path in sorted(self._folder.glob("[!.]*.tpk")):
            with suppress(OSError):
                found[path] = path.stat()
        self.waiting_bytes = sum(stat.st_size for stat in found.values())
        self.waiting_seconds = max((now - stat.st_ctime for stat in found.values()), default=0.0)
        self._errors = {path: error for path, error in self._errors.items() if path in found}
        self._retry_at = {path: self._retry_at[path] for path in self._errors}
        ready, self.trouble, self.too_new = [], None, None
        for path, stat in found.items():
            size, age = self._stated_size(path), now - stat.st_ctime
            if size is None:
                if age > _MARKER_SECONDS:
                    self.trouble = f"{path.name!r} has no {self._marker} marker: fetch or make one"
            elif stat.st_size < size:
                if age > _GROWTH_SECONDS:
                    self.trouble = f"{path.name!r} is shorter than its marker says: fetch it again"
            elif not size and not _has_end(path):
                if age > _GROWTH_SECONDS:
                    self.trouble = (
                        f"{path.name!r} lacks its end: fetch it again, or write its size into "
                        "its marker to take what is there"
                    )
            elif time.monotonic() >= self._retry_at.get(path, 0):
                ready.append(path)
        for path, error in self._errors.items():
            if isinstance(error, TooNewError):
                self.too_new = f"cannot read {path.name!r}, because {error}"
            else:
                self.trouble = f"cannot take {path.name!r}, because {error}"
        return ready

    @contextmanager
    def taking(self, path: Path) -> Iterator[None]:
        """A file that cannot be read stays where it is, and the others go on."""
        try:
            yield
        except (OSError, InputError, TooNewError) as error:
            self._errors[path], self._retry_at[path] = error, time.monotonic() + _RETRY_SECONDS

    def read(self, path: Path) -> Iterator[list[Parsed]]:
        parser = SpanParser()
        with path.open("rb") as file:
            _check_origin(file.read(_READ_SIZE))
            file.seek(0)
            yield from map(parser.feed, iter(lambda: file.read(_READ_SIZE), b""))
        yield parser.finish()

    def remove(self, path: Path) -> None:
        # The file first: a marker without its file does no harm.
        path.unlink(missing_ok=True)
        path.with_suffix(self._marker).unlink(missing_ok=True)

    def _stated_size(self, path: Path) -> int | None:
        """A marker may overtake its file, so ours states the size. Others' may be empty."""
        try:
            with path.with_suffix(self._marker).open("rb") as file:
                text = file.read(32).strip()
        except OSError:
            return None
        return int(text) if text.isdigit() else 0


def _has_end(path: Path) -> bool:
    """A file that is taken while it still arrives loses the rest, and there is no other copy."""
    try:
        with path.open("rb") as file:
            file.seek(max(0, path.stat().st_size - _END_SIZE))
            return read_end(file.read())[1]
    except (OSError, TooNewError):
        return True  # Taking it reports these.
    except FormatError:
        return False


def _check_origin(head: bytes) -> None:
    try:
        stream = Stream.from_record(head[: peek(head)[1]])
    except FormatError:
        return
    if not is_uplinks(stream):
        raise InputError(
            "no uplink wrote it: move it away. `todpack replay --help` shows how to send it to one"
        )
