"""How far each session has come, kept so that saving one never means writing the others.

A mark is a run's saved RunState. The few that changed last are in the spool's state, and are
committed with it. The others are filed, and read only when their session is heard from:

    sessions/HASH   a session's latest run, and its earlier ones while the journal has them
    streams/HASH    a stream's latest run as it was first filed, which leads to its session
"""

import hashlib
from collections.abc import Container
from contextlib import suppress
from pathlib import Path

from pydantic import BaseModel, ValidationError, field_validator

from ...formats.internal import make_folder
from .._common.state_files import load_state, move_aside, save_state
from .._protocol.runs import is_run_name
from .run_state import RunState

# As many as keep the state within one block of a disk. So few streams never need filing.
_MOST_RECENT = 4


class SavedMarks(BaseModel):
    marks: dict[str, RunState] = {}  # by run; the key is part of the stored layout

    @field_validator("marks")
    @classmethod
    def _check_names(cls, marks: dict[str, RunState]) -> dict[str, RunState]:
        if not all(map(is_run_name, marks)):
            raise ValueError("that is not the name of a run")
        return marks


class Marks:
    """`recent` is what the state must hold, by run, with the one that changed last at its end."""

    def __init__(self, spool: Path, aside: Path, recent: dict[str, RunState]) -> None:
        self.recent = recent
        self._sessions = spool / "sessions"
        self._streams = spool / "streams"
        self._aside = aside

    @property
    def is_crowded(self) -> bool:
        return len(self.recent) > _MOST_RECENT

    def put(self, run: str, state: RunState) -> None:
        self.recent.pop(run, None)
        self.recent[run] = state

    def of_session(self, session: str) -> dict[str, RunState]:
        marks = self._read(_file(self._sessions, session))
        for run, state in self.recent.items():
            # The filed one is ahead only if the state was restored from a backup.
            if state.session == session and _progress(state) >= _progress(marks.get(run, state)):
                marks[run] = state
        return marks

    def of_stream(self, name: str) -> dict[str, RunState]:
        """Some of its runs, with the latest among them."""
        marks = {}
        for first in self._read(_file(self._streams, name)).values():
            marks = self.of_session(first.session)
        return {run: state for run, state in (marks | self.recent).items() if state.name == name}

    def file_oldest(self, in_journal: Container[str]) -> None:
        """Move one mark out of `recent`."""
        oldest, state = next(iter(self.recent.items()))
        marks = self.of_session(state.session)
        kept = {run: marks[run] for run in marks if run in in_journal or run == max(marks)}
        _write(_file(self._sessions, state.session), kept)
        path = _file(self._streams, state.name)
        if oldest > max(self._read(path), default=""):
            _write(path, {oldest: state})
        del self.recent[oldest]

    def forget(self, session: str) -> None:
        with suppress(OSError):
            _file(self._sessions, session).unlink()

    def _read(self, path: Path) -> dict[str, RunState]:
        if not path.exists():
            return {}
        with suppress(ValidationError):
            return SavedMarks.model_validate(load_state(path)).marks
        # Its session may now repeat a block unnoticed, so this must raise the `damaged` alarm.
        move_aside(self._aside, path)
        return {}


def _file(folder: Path, name: str) -> Path:
    # A hash is a harmless file name, also on a disk that ignores case.
    return folder / hashlib.sha256(name.encode()).hexdigest()[:32]


def _write(path: Path, marks: dict[str, RunState]) -> None:
    make_folder(path.parent)
    save_state(path, SavedMarks(marks=marks).model_dump())


def _progress(state: RunState) -> tuple[int, int]:
    return state.packed or 0, state.sequence
