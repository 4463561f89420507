"""What a daemon tells about itself. It keeps this in its folder, so it needs no port."""

import fcntl
import os
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError
from rich.filesize import decimal

from ...codec import FormatError
from ...codec.internal import pack_note, peek, read_note
from ...formats.internal import STATUS_FILE
from .._common.errors import ServiceError

Role = Literal["uplink", "ground"]

# The file is padded once to this round size, then overwritten, so a full disk cannot stop it.
_RESERVED = 64 << 10
# A running daemon writes its status several times a second. A minute allows for a slow disk.
_STALLED_SECONDS = 60


def duration(seconds: float) -> str:
    return f"{seconds / 3600:,.1f} hours" if seconds >= 3600 else f"{seconds:,.0f} s"


class NoisyDetector(BaseModel):
    detector: str
    noise_increase: float

    def __str__(self) -> str:
        return f"{self.detector} +{self.noise_increase:.2%}"


class StreamStatus(BaseModel):
    run: str = ""
    detectors: int = 0
    codec: str = ""
    samples: int = 0
    bytes: int = 0
    attachment_bytes: int = 0
    bits_per_sample: float = 0.0
    gaps: int = 0
    overlaps: int = 0
    worst: list[NoisyDetector] = []
    # The status of a daemon of release 1.0 lacks this, as its receipts lack the floor.
    has_floor: bool = False
    over_promise: int = 0
    worst_over_promise: list[NoisyDetector] = []
    # Unix time by the stream's own clock, and the time since samples last came.
    last_sample_seconds: float | None = None
    silent_seconds: float = 0.0
    closed: bool = False


class QuotaStatus(BaseModel):
    """`bytes` may be sent in any `window` of seconds, and `volume` were sent in the last."""

    bytes: int
    window: float
    volume: int
    noise: float
    ceiling: float

    def __str__(self) -> str:
        used = (
            f"{decimal(self.volume)} of {decimal(self.bytes)} in the last {duration(self.window)}"
        )
        return f"{used}, at {100 * self.noise:.3g}% more noise (ceiling {100 * self.ceiling:.3g}%)"


class UplinkStatus(BaseModel):
    """An uplink as the ground sees it."""

    silent_seconds: float
    backlog_bytes: int
    alarms: list[str]
    quota: QuotaStatus | None = None


class KeepStatus(BaseModel):
    """`since` is the Unix time to which the copy reaches back. `missed` spans were not kept."""

    folder: str
    bytes: int
    since: float | None
    missed: int


class RequestStatus(BaseModel):
    id: str
    made: float
    wanted: str
    state: Literal["waiting", "done", "impossible"]
    reason: str = ""


class Status(BaseModel):
    role: Role
    folder: str
    pid: int
    updated: float
    state: Literal["starting", "running", "stalled", "stopped"] = "starting"
    link: Literal["up", "down", "files"] = "down"
    alarms: dict[str, str] = {}
    backlog_bytes: int = 0
    backlog_seconds: float = 0.0
    journal_bytes: int = 0
    free_bytes: int = 0
    link_bytes: int = 0
    link_bytes_per_second: float = 0.0
    samples_per_second: float = 0.0
    refusals: int = 0
    duplicates: int = 0
    damaged: int = 0
    quota: QuotaStatus | None = None
    keep: KeepStatus | None = None
    requests: list[RequestStatus] = []
    streams: dict[str, StreamStatus] = {}
    uplinks: dict[str, UplinkStatus] = {}

    def is_fresh(self, now: float) -> bool:
        return self.state != "running" or now - self.updated <= _STALLED_SECONDS


class StatusFile:
    """Holds a folder for one daemon. The system lets go of the lock however the daemon ends."""

    def __init__(self, folder: Path, role: Role) -> None:
        self._descriptor = os.open(folder / STATUS_FILE, os.O_RDWR | os.O_CREAT, 0o644)
        self._path = folder / STATUS_FILE
        self._listing: Path | None = None
        self.had_run = os.fstat(self._descriptor).st_size > 0
        """Whether a daemon has got as far as listening in this folder before."""
        try:
            self._claim(folder, role)
        except BaseException:
            self.close()
            raise
        with suppress(OSError):
            self._listing = _registry() / str(os.getpid())
            self._listing.unlink(missing_ok=True)
            self._listing.symlink_to(folder.resolve())

    def write(self, status: Status) -> None:
        with suppress(OSError):
            if not self._path.exists():
                self._reclaim()
        with suppress(OSError):
            padding = _RESERVED if os.fstat(self._descriptor).st_size < _RESERVED else 0
            os.pwrite(self._descriptor, pack_note(status.model_dump()).ljust(padding), 0)

    def close(self) -> None:
        if self._listing:
            with suppress(OSError):
                self._listing.unlink()
        os.close(self._descriptor)

    def _reclaim(self) -> None:
        """The folder was wiped, and with it went the lock and the means to show the alarm."""
        descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o644)
        if not _lock(descriptor, fcntl.LOCK_EX):
            os.close(descriptor)
            return
        os.close(self._descriptor)
        self._descriptor = descriptor

    def _claim(self, folder: Path, role: Role) -> None:
        # A reader of the status, or a daemon that is being killed, holds the lock for a moment,
        # so try for a second.
        for _ in range(20):
            if _lock(self._descriptor, fcntl.LOCK_EX):
                break
            time.sleep(0.05)
        else:
            raise ServiceError(
                f"another todpack daemon is using {folder}: stop it, or give each its own folder"
            )
        before = _parse(folder / STATUS_FILE)
        if before and before.role != role:
            raise ServiceError(
                f"{folder} belongs to a todpack {before.role}: give the {role} its own folder"
            )


def read_status(folder: Path) -> Status:
    path = folder / STATUS_FILE
    # A read that overlaps the daemon's write fails its checksum, so try a few times.
    for _ in range(10):
        if status := _parse(path):
            break
        time.sleep(0.02)
    else:
        raise ServiceError(f"no daemon has run in {folder}: name a spool or an archive folder")
    with path.open("rb") as file:
        if _lock(file.fileno(), fcntl.LOCK_SH):
            status.state, status.link = "stopped", "down"
        elif not status.is_fresh(time.time()):
            status.state = "stalled"
    return status


def running_folders() -> list[Path]:
    """The folders of this user's daemons on this machine."""
    folders = set()
    for listing in _registry().iterdir():
        with suppress(OSError):
            folder = listing.readlink()
            if (folder / STATUS_FILE).exists() and read_status(folder).state != "stopped":
                folders.add(folder)
            else:
                listing.unlink()
    return sorted(folders)


def _registry() -> Path:
    folder = Path(tempfile.gettempdir()) / f"todpack-daemons-{os.getuid()}"
    folder.mkdir(0o700, exist_ok=True)
    if folder.is_symlink() or folder.stat().st_uid != os.getuid():
        raise PermissionError(f"{folder} is another user's: name the daemon's folder")
    return folder


def _lock(descriptor: int, kind: int) -> bool:
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _parse(path: Path) -> Status | None:
    try:
        content = path.read_bytes()
        return Status.model_validate(read_note(content[: peek(content)[1]]))
    except (FileNotFoundError, NotADirectoryError, FormatError, ValidationError):
        return None
