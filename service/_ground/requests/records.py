"""A file for each request, in ARCHIVE/.requests. Once it is made, the ground owns it."""

import os
import secrets
import time
from collections.abc import Container, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, Field, ValidationError

from ....formats.internal import make_folder, printable
from ..._common.errors import ServiceError
from ..._common.state_files import load_state, save_state
from ..._daemon.status import RequestStatus, Status, read_status
from ..._protocol.requests import Answer, Moment, Request, Tag

_FOLDER = ".requests"
# The status shows this many of those that wait, and of those that have ended.
_SHOWN = 50


def new_id() -> str:
    return secrets.token_hex(4)


class RequestRecord(BaseModel):
    """The request gets a new id whenever it is made again, and the record keeps the first."""

    id: Tag
    request: Request
    wanted: str
    made: Moment = Field(default_factory=time.time)
    state: Literal["waiting", "done", "impossible"] = "waiting"
    reason: str = ""
    answers: dict[Tag, Answer] = {}  # by spool
    # The drop files that ended answers, and the Unix time until which earlier ones may still come.
    last_files: list[str] = []
    judged_at: Moment = 0.0
    tries: int = 1

    def save(self, archive: Path) -> None:
        folder = archive / _FOLDER
        if not folder.is_dir():
            make_folder(folder)
            # Root may be asking on behalf of a daemon that runs as another user.
            with suppress(OSError):
                os.chown(folder, archive.stat().st_uid, archive.stat().st_gid)
        save_state(folder / self.id, self.model_dump(exclude_defaults=True))
        with suppress(OSError):
            (folder / self.id).chmod(0o644)

    def delete(self, archive: Path) -> None:
        (archive / _FOLDER / self.id).unlink(missing_ok=True)


def read_records(archive: Path, known: Container[str] = ()) -> Iterator[RequestRecord]:
    for path in (archive / _FOLDER).glob("[0-9a-f]" * 8):
        if path.name not in known:
            with suppress(ValidationError, OSError):
                if (record := RequestRecord.model_validate(load_state(path))).id == path.name:
                    yield record


def statuses_of(records: Iterable[RequestRecord]) -> list[RequestStatus]:
    ordered = sorted(records, key=lambda record: record.made)
    waiting = [record for record in ordered if record.state == "waiting"]
    ended = [record for record in ordered if record.state != "waiting"]
    return [
        RequestStatus(
            id=record.id,
            made=record.made,
            wanted=printable(record.wanted),
            state=record.state,
            reason=printable(record.reason),
        )
        for record in ended[-_SHOWN:] + waiting[-_SHOWN:]
    ]


def status_with_requests(folder: Path) -> Status:
    """Requests can be made while the ground is away, or before it has ever run: its pid is 0."""
    try:
        status = read_status(folder)
    except ServiceError:
        if not any(read_records(folder)):
            raise
        status = Status(
            role="ground", folder=str(folder.resolve()), pid=0, updated=0, state="stopped"
        )
    if status.role == "ground" and status.state != "running":
        status.requests = statuses_of(read_records(folder))
    return status
