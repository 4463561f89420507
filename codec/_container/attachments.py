"""Attachments: named bytes that travel exactly beside a stream's samples.

They are laid end to end in a stream of their own, whose one "detector" is those bytes, and whose
positions count them. So they use the samples' frames and checksums, and are spooled, sent and
archived exactly once by the same code.

    attachment = head, its CRC-32, a JSON object of `name`, `position` and `time`, the data

A head states its own place among the bytes. After a gap, that tells it from data that looks alike.
"""

import json
import math
import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from .._errors import FormatError
from .description import Stream
from .records import Bytes, damaged, read_json

# Limits of the format. They bound the memory that a reader needs for one attachment.
MAX_ATTACHMENT_SIZE = 1 << 28
_MAX_LABEL_SIZE = 1 << 16

_MAGIC = b"\x89ATT"
_HEAD = struct.Struct("<4sQII")  # magic, its own place, the JSON's length, the data's length
_CRC = struct.Struct("<I")
_HEAD_SIZE = _HEAD.size + _CRC.size
# With the suffix, a name stays within the 200 characters that an uplink takes.
_KEPT_OF_NAME = 188


@dataclass(frozen=True)
class Attachment:
    """Bytes that were attached to a stream.

    name: the sender's own. Many attachments may share one.
    data: the bytes, exactly.
    position: that of the sample which came next.
    time: that sample's Unix time, if it is known.
    """

    name: str
    data: bytes
    position: int = 0
    time: float | None = None


def attachment_stream(name: str) -> Stream:
    """Describes the attachments of the stream of this name."""
    return Stream(1, "uint8", f"{name[:_KEPT_OF_NAME]}.attachments", flat=True, attached_to=name)


def pack_attachment(attachment: Attachment, place: int) -> bytes:
    """`place` is the number of bytes before it in its stream."""
    fields = {"name": attachment.name, "position": attachment.position, "time": attachment.time}
    label = json.dumps(fields, separators=(",", ":")).encode()
    assert len(label) <= _MAX_LABEL_SIZE
    assert len(attachment.data) <= MAX_ATTACHMENT_SIZE
    head = _HEAD.pack(_MAGIC, place, len(label), len(attachment.data))
    return b"".join((head, _CRC.pack(zlib.crc32(head)), label, attachment.data))


class AttachmentParser:
    """Finds the attachments in one run of bytes. None stands for some that are lost."""

    def __init__(self) -> None:
        self._unread = bytearray()
        self._place = 0
        self._is_astray = False

    @property
    def is_midway(self) -> bool:
        """Whether the rest of an attachment has yet to come."""
        return bool(self._unread) and not self._is_astray

    def feed(self, place: int, data: Bytes) -> Iterator[Attachment | None]:
        if place != self._place + len(self._unread):
            self._unread, self._place = bytearray(), place
            yield from self._lose()
        self._unread += data
        while len(self._unread) >= _HEAD_SIZE:
            sizes = self._sizes()
            if sizes is None:
                yield from self._lose()
                found = self._unread.find(_MAGIC, 1)
                self._drop(found if found > 0 else len(self._unread) - len(_MAGIC))
                continue
            self._is_astray = False
            data_start, end = _HEAD_SIZE + sizes[0], _HEAD_SIZE + sum(sizes)
            if len(self._unread) < end:
                return
            attachment = None
            with suppress(FormatError), memoryview(self._unread) as unread:
                fields = read_json(bytes(unread[_HEAD_SIZE:data_start]))
                attachment = _checked(fields, bytes(unread[data_start:end]))
            self._drop(end)
            yield attachment

    def _sizes(self) -> tuple[int, int] | None:
        magic, place, label, data = _HEAD.unpack_from(self._unread)
        [checksum] = _CRC.unpack_from(self._unread, _HEAD.size)
        is_head = (magic, place, checksum) == (
            _MAGIC,
            self._place,
            zlib.crc32(self._unread[: _HEAD.size]),
        )
        fits = label <= _MAX_LABEL_SIZE and data <= MAX_ATTACHMENT_SIZE
        return (label, data) if is_head and fits else None

    def _lose(self) -> Iterator[None]:
        if not self._is_astray:
            self._is_astray = True
            yield None

    def _drop(self, size: int) -> None:
        del self._unread[:size]
        self._place += size


def _checked(fields: dict[str, Any], data: bytes) -> Attachment:
    name, position, time = (fields.get(key) for key in ("name", "position", "time"))
    is_time = time is None or (isinstance(time, float) and math.isfinite(time))
    if not (isinstance(name, str) and type(position) is int and is_time):
        raise damaged("an attachment's label is invalid")
    return Attachment(name, data, position, time)
