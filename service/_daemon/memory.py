"""What a daemon remembers across restarts beside its data, and how it is told to forget."""

import json
import logging
import secrets
import shlex
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Generic, Literal, TypeVar

from pydantic import BaseModel, ValidationError

from ...formats.internal import write_whole
from .._common.errors import ServiceError
from .._common.state_files import load_state, save_state
from .status import read_status

log = logging.getLogger(__name__)

Subject = Literal["stream", "uplink", "alarm", "request"]
State = TypeVar("State", bound=BaseModel)

# Round figures that spare the disk: how long news may stay unsaved, and how long a mere time may.
_NEWS_SECONDS = 1
_ROUTINE_SECONDS = 60
# How long a forget-file waits for its daemon, which looks several times a second.
_ANSWER_SECONDS = 30


class Memory(Generic[State]):
    """A state and its file. No sample depends on it, so a lost one is begun afresh."""

    def __init__(self, path: Path, model: type[State]) -> None:
        self.has_news = False
        self._path = path
        try:
            self.state = model.model_validate(load_state(path))
        except (ValidationError, OSError):
            self.state = model()
        try:
            json.dumps(self.state.model_dump(), allow_nan=False)
        except ValueError:
            # No daemon saves a NaN or an infinity, which would spoil the status and mute alarms.
            self.state = model()
        self._saved, self._tried_at = self.state.model_dump(), time.monotonic()

    @property
    def is_due(self) -> bool:
        pause = _NEWS_SECONDS if self.has_news else _ROUTINE_SECONDS
        return time.monotonic() - self._tried_at > pause

    def save(self) -> None:
        state, self._tried_at = self.state.model_dump(), time.monotonic()
        if state != self._saved or self.has_news:
            save_state(self._path, state)
        self._saved, self.has_news = state, False

    def save_if_due(self, is_last: bool) -> None:
        """A failure is left to the next try: the data's own writes raise the alarm for a disk."""
        if is_last or self.is_due:
            with suppress(OSError):
                self.save()


def forget(folder: Path, streams: list[str], uplinks: list[str], alarms: list[str]) -> None:
    """Have a running daemon retire streams and uplinks, and end alarms. Waits until it has."""
    status = read_status(folder)
    if status.state != "running":
        raise ServiceError(f"the {status.role} in {folder} is {status.state}: ask when it runs")
    wishes: list[tuple[Subject, list[str], set[str]]] = [
        ("stream", streams, set(status.streams)),
        ("uplink", uplinks, set(status.uplinks)),
        ("alarm", alarms, status.alarms.keys() & {"missing", "wiped"}),
    ]
    for subject, names, known in wishes:
        if unknown := sorted(set(names) - known):
            choice = f"name one of {sorted(known)[:20]}" if known else "it has none"
            raise ServiceError(
                f"the {status.role} cannot forget the {subject} {unknown[0]!r}: {choice}"
            )
    files = [ask_to_forget(folder, subject, name) for subject, names, _ in wishes for name in names]
    deadline, taken_at = time.monotonic() + _ANSWER_SECONDS, time.time()
    while (waits := any(map(Path.exists, files))) or read_status(folder).updated <= taken_at:
        if time.monotonic() > deadline:
            raise ServiceError(
                f"the {status.role} does not answer: check its log. It will still act when it can"
            )
        time.sleep(0.05)
        if waits:
            taken_at = time.time()


def ask_to_forget(folder: Path, subject: Subject, name: str) -> Path:
    """Leave a forget-file in a daemon's folder. The daemon deletes it as it acts."""
    path = folder / f".forget-{subject}-{secrets.token_hex(4)}"
    write_whole(path, [name.encode(errors="replace")])
    with suppress(FileNotFoundError):
        path.chmod(0o644)  # The daemon may be another user.
    return path


def names_to_forget(folder: Path, subject: Subject) -> Iterator[str]:
    for path in folder.glob(f".forget-{subject}-*"):
        with suppress(OSError):
            name = path.read_bytes().decode(errors="replace")
            path.unlink()
            log.info("forgetting the %s %r, as asked", subject, name)
            yield name


def status_command(folder: Path, *flags: str) -> str:
    """For a message, so that it can be pasted into a shell."""
    with suppress(OSError):  # A wipe may have taken the current folder too.
        folder = folder.absolute()
    return f"`{shlex.join(['todpack', 'status', str(folder), *flags])}`"


def and_others(texts: list[str]) -> str | None:
    """An alarm's text: its first cause, and how many more it has."""
    if not texts:
        return None
    return texts[0] + (f" (and {len(texts) - 1:,} more)" if len(texts) > 1 else "")
