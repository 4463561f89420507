"""Streams' descriptions, held so that thousands of runs share one list of detector names."""

import hashlib
import json
import math
import re
import sys
from collections import deque
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import zstandard

from ...codec import FormatError, InputError, Stream
from ...codec.internal import HEAD_SIZE, MAX_POSITION, Kind, TooNewError, damaged, peek, unpack

Names = tuple[str, ...]

_BEFORE_NAMES = re.compile(rb'\{"detectors":\d+,"dtype":"[^"\\]*",(?:"name":"[^"\\]*",)?"names":')
# Longer descriptions are left to the codec, which knows the format's limit.
_LONGEST_SHARED = 1 << 23
# The latest lists of names, each with its JSON.
_recent: deque[tuple[bytes, Names]] = deque(maxlen=8)


def first_description(path: Path) -> Stream | None:
    """None if it is damaged, or not yet written."""
    with path.open("rb", buffering=0) as file:
        try:
            head = file.read(HEAD_SIZE)
            return described(head + file.read(peek(head)[1] - HEAD_SIZE))
        except TooNewError as error:
            raise TooNewError(f"{path}: {error}") from None
        except FormatError:
            return None


@lru_cache(maxsize=4)
def described(record: bytes) -> Stream:
    """The stream of a stored description. It is not for writing with: hand out a `variant`."""
    stream = _with_recent_names(record) or _parsed(record)
    if stream.rate and not math.isfinite(abs(stream.start or 0) + 2 * MAX_POSITION / stream.rate):
        raise damaged("a stream's rate is impossible")
    return stream


def variant(stream: Stream, names: Names | None, **changes: Any) -> Stream:
    """As `dataclasses.replace`, but the names are shared, and not checked and copied again."""
    changed = replace(stream, names=None, **changes)
    vars(changed)["names"] = names
    return changed


def compact(stream: Stream) -> Stream:
    """Let go of the JSON, names and all, that a stream keeps once its id is known."""
    vars(stream)["id"] = stream.id
    vars(stream).pop("_json", None)
    return stream


@lru_cache(maxsize=8)
def names_digest(names: Names) -> str:
    return hashlib.sha256(json.dumps(names).encode()).hexdigest()[:32]


def _parsed(record: bytes) -> Stream:
    stream = Stream.from_record(record)
    if stream.names:
        names = vars(stream)["names"] = tuple(map(sys.intern, stream.names))
        _recent.appendleft((json.dumps(names, separators=(",", ":")).encode(), names))
    return compact(stream)


def _with_recent_names(record: bytes) -> Stream | None:
    """Parsing the names is nearly all the work. Whatever is unusual is left to `_parsed`."""
    kind, body = unpack(record)
    with suppress(zstandard.ZstdError, InputError, ValueError, TypeError, RecursionError):
        size = zstandard.frame_content_size(body)
        if kind is not Kind.DESCRIPTION or not 0 <= size <= _LONGEST_SHARED:
            return None
        text = zstandard.ZstdDecompressor().decompress(body, allow_extra_data=False)
        if not (head := _BEFORE_NAMES.match(text)):
            return None
        for spelled, names in tuple(_recent):
            if text.startswith(spelled, head.end()):
                fields = json.loads(head[0] + b'""' + text[head.end() + len(spelled) :])
                if fields.pop("names") == "" and fields["detectors"] == len(names):
                    stream = Stream(**fields)
                    vars(stream).update(names=names, _json=text)
                    return compact(stream)
    return None
