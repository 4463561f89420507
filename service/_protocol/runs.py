"""How runs are named, and how the ground knows an uplink's run from any other."""

import re
import secrets
from datetime import UTC, datetime, timedelta
from typing import Any

from ...codec import Stream
from .ingest_messages import is_stream_name

_RUN_NAME = re.compile(r"\d{8}T\d{6}\.\d{6}Z-[0-9a-f]{8}", re.ASCII)
_STAMP = "%Y%m%dT%H%M%S.%fZ"

# No stream's name has a tab.
_ATTACHED = "\tattachments"

Note = dict[str, Any]


def _moment(run: str) -> datetime:
    return datetime.strptime(run.partition("-")[0], _STAMP).replace(tzinfo=UTC)


def is_run_name(text: str) -> bool:
    try:
        return bool(_RUN_NAME.fullmatch(text)) and 1900 < _moment(text).year < 9999
    except ValueError:
        return False


def is_uplinks(stream: Stream) -> bool:
    """Only an uplink's runs are unique. Others might be mistaken for each other's copies."""
    names = (stream.name, owner_name(stream))
    return is_run_name(stream.run) and all(map(is_stream_name, names))


def owner_name(stream: Stream) -> str:
    """The name that its user knows: for attachments, that of the stream which they go with."""
    return stream.name if stream.attached_to is None else stream.attached_to


def stream_key(stream: Stream) -> str:
    """What the daemons file a stream under. Its name will not do: a user may take any."""
    return stream.name if stream.attached_to is None else stream.attached_to + _ATTACHED


def split_key(key: str) -> tuple[str, bool]:
    """The owner's name, and whether these are its attachments."""
    return key.removesuffix(_ATTACHED), key.endswith(_ATTACHED)


def new_run_name(latest: str | None) -> str:
    """A name that sorts after the spool's latest, even if the clock was set back."""
    moment = datetime.now(UTC)
    if latest:
        moment = max(moment, _moment(latest) + timedelta(microseconds=1))
    return f"{moment.strftime(_STAMP)}-{secrets.token_hex(4)}"
