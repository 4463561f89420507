"""The container: a run of self-delimiting, checksummed records."""

import json
import struct
import threading
import zlib
from collections.abc import Iterator, Mapping
from enum import IntEnum
from mmap import mmap
from typing import Any

import zstandard

from .._errors import FormatError

Bytes = bytes | bytearray | memoryview

MAGIC = b"\x89TPK"
VERSION = 2
"""The newest that this todpack reads. A record carries the oldest version that describes it."""
# A limit of the format. It bounds the memory that a reader needs for one record.
MAX_RECORD_SIZE = 24 << 20

# The head has a checksum of its own, so that a length is trusted only when it is right.
_HEAD = struct.Struct("<4sBBI")  # magic, version, kind, body length
_CRC = struct.Struct("<I")
_END = struct.Struct("<QB")  # frames since the description, whether the file ends here
HEAD_SIZE = _HEAD.size + _CRC.size
OVERHEAD = HEAD_SIZE + _CRC.size


class Kind(IntEnum):
    DESCRIPTION = 1
    FRAME = 2
    NOTE = 3
    END = 4


_KINDS = {kind.value: kind for kind in Kind}


class TruncatedError(FormatError):
    """The input stops in the middle of something."""


class TooNewError(FormatError):
    """The input is whole, but a later todpack wrote it."""


def damaged(what: str) -> FormatError:
    return FormatError(f"the data is damaged ({what}): restore it from another copy", cause=what)


def truncated(what: str) -> TruncatedError:
    return TruncatedError(
        f"the data is truncated ({what}): copy or send it again in full", cause=what
    )


def pack(kind: Kind, *parts: Bytes, version: int = 1) -> bytes:
    size = sum(map(len, parts))
    if size + OVERHEAD > MAX_RECORD_SIZE:
        raise FormatError(f"a record of {size} bytes exceeds the limit of {MAX_RECORD_SIZE}")
    head = _HEAD.pack(MAGIC, version, kind, size)
    head_checksum = checksum = zlib.crc32(head)
    for part in parts:
        checksum = zlib.crc32(part, checksum)
    return b"".join((head, _CRC.pack(head_checksum), *parts, _CRC.pack(checksum)))


def peek(head: Bytes) -> tuple[Kind, int]:
    """The kind and whole size of the record that starts with these bytes."""
    if not MAGIC.startswith(head[: len(MAGIC)]):
        cause = "a record's signature is missing"
        raise FormatError(
            f"this is not todpack data, or it is damaged ({cause}): "
            "check that it is the right file, or restore it from another copy",
            cause=cause,
        )
    if len(head) < HEAD_SIZE:
        raise truncated("it stops inside a record's head")
    _, version, kind, size = _HEAD.unpack_from(head)
    if zlib.crc32(head[: _HEAD.size]) != _CRC.unpack_from(head, _HEAD.size)[0]:
        raise damaged("a record's head fails its checksum")
    if version > VERSION:
        raise TooNewError(
            f"the data has format version {version}, and this todpack reads up to {VERSION}: "
            "upgrade todpack"
        )
    if version == 0 or kind not in _KINDS or size + OVERHEAD > MAX_RECORD_SIZE:
        raise damaged("a record has an impossible version, kind or length")
    return _KINDS[kind], size + OVERHEAD


def version_of(record: Bytes) -> int:
    """Of a record whose head `peek` has accepted."""
    return record[len(MAGIC)]


def unpack(record: Bytes) -> tuple[Kind, memoryview]:
    """The kind and body of one whole record."""
    kind, size = peek(record)
    if len(record) < size:
        raise truncated("it stops inside a record")
    if len(record) > size:
        raise damaged("bytes follow the end of a record")
    body = memoryview(record)[HEAD_SIZE : -_CRC.size]
    head_checksum = _CRC.unpack_from(record, _HEAD.size)[0]
    if zlib.crc32(body, head_checksum) != _CRC.unpack_from(record, size - _CRC.size)[0]:
        raise damaged("a record fails its checksum")
    return kind, body


def body_of(record: Bytes, expected: Kind) -> memoryview:
    kind, body = unpack(record)
    if kind is not expected:
        raise damaged(f"a {kind.name} record stands where a {expected.name} record belongs")
    return body


def split(buffer: Bytes | mmap) -> Iterator[memoryview]:
    """Each record in turn, with only its head checked."""
    rest = memoryview(buffer)
    while rest:
        _, size = peek(rest)
        if len(rest) < size:
            raise truncated("it stops inside a record")
        yield rest[:size]
        rest = rest[size:]


def find_record(buffer: bytes | bytearray | mmap, start: int) -> int | None:
    """The first offset from `start` on that holds a valid record: the way past damage."""
    while (start := buffer.find(MAGIC, start)) >= 0:
        try:
            _, size = peek(buffer[start : start + HEAD_SIZE])
            unpack(buffer[start : start + size])
        except TooNewError:
            raise
        except FormatError:
            start += 1
        else:
            return start
    return None


def read_json(text: Bytes) -> dict[str, Any]:
    try:
        fields = json.loads(bytes(text))
    except (ValueError, RecursionError):
        fields = None
    if not isinstance(fields, dict):
        raise damaged("a record does not hold a JSON object")
    return fields


def pack_note(fields: Mapping[str, Any]) -> bytes:
    return pack(Kind.NOTE, json.dumps(dict(fields), separators=(",", ":")).encode())


def read_note(record: Bytes) -> dict[str, Any]:
    return read_json(body_of(record, Kind.NOTE))


def pack_end(frames: int, last: bool) -> bytes:
    return pack(Kind.END, _END.pack(frames, last))


def read_end(record: Bytes) -> tuple[int, bool]:
    body = body_of(record, Kind.END)
    if len(body) != _END.size or body[-1] > 1:
        raise damaged("an END record is malformed")
    frames, last = _END.unpack(body)
    return frames, bool(last)


class _Zstd(threading.local):
    """Making one takes longer than a short section does."""

    def __init__(self) -> None:
        self.decompressor = zstandard.ZstdDecompressor()


_ZSTD = _Zstd()


def zstd_compress(data: Bytes) -> bytes:
    # Level 3 is zstandard's default.
    return zstandard.ZstdCompressor(level=3).compress(data)


def zstd_decompress(data: Bytes, limit: int) -> bytes:
    try:
        if not 0 <= zstandard.frame_content_size(data) <= limit:
            raise damaged("a zstandard section claims an impossible size")
        return _ZSTD.decompressor.decompress(data, allow_extra_data=False)
    except zstandard.ZstdError as error:
        raise damaged(f"zstandard: {error}") from None
