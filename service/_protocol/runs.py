"""How runs are named, and how the ground knows an uplink's run from any other."""

import re
import secrets
from datetime import UTC, datetime, timedelta
from typing import Any

from ...codec import Stream
from .ingest_messages import is_stream_name

_RUN_NAME = re.compile(r"\d{8}T\d{6}\.\d{6}Z-[0-9a-f]{8}", re.ASCII)
_STAMP = "%Y%m%dT%H%M%S.%fZ"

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
    return is_run_name(stream.run) and is_stream_name(stream.name)


def new_run_name(latest: str | None) -> str:
    """A name that sorts after the spool's latest, even if the clock was set back."""
    moment = datetime.now(UTC)
    if latest:
        moment = max(moment, _moment(latest) + timedelta(microseconds=1))
    return f"{moment.strftime(_STAMP)}-{secrets.token_hex(4)}"
