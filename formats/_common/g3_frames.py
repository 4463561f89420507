"""The bytes of a G3 file's frames, and what they store, without the G3 library.

G3Reader tells the format from the name, allocates whatever a damaged length asks for, and can take
damage in a gzip stream for the end of the file.
"""

import gzip
import io
import re
import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, Self

import numba
import numpy as np

from .detect import G3_SIGNATURE, is_gzip

_HEAD_BYTES = 1024  # Of an object: enough for its class and the name of a map's first member.
# The class version of a G3Timestream, alone or as the first member of a map.
_TIMESTREAM_VERSION = re.compile(
    rb"G3Timestream(?:\x01|Map.*?\x00\x00\x00\x40\x02)\x00\x00\x80(.)", re.DOTALL
)
_NEWEST_IN_SO3G = 3
_COUNT_AT, _KEYS_AT = len(G3_SIGNATURE), len(G3_SIGNATURE) + 8
_CASTAGNOLI = 0x82F63B78


class ByteSource(Protocol):
    def read(self, size: int, /) -> bytes: ...


@dataclass(frozen=True)
class StoredObject:
    kind: str
    """The name of its class."""
    offset: int
    """Of its blob in the frame."""
    size: int
    library: str | None
    """The one library that reads all of it, if they differ."""

    @classmethod
    def of(cls, head: bytes, offset: int, size: int) -> Self:
        # After the byte order and a number for the class come the length of its name, and the name.
        kind = head[13:][: int.from_bytes(head[5:13], "little")].decode(errors="replace")
        version = _TIMESTREAM_VERSION.match(head, 13)
        if version and ord(version[1]) > _NEWEST_IN_SO3G:
            return cls(kind, offset, size, "spt3g")
        return cls(kind, offset, size, "so3g" if kind == "G3SuperTimestream" else None)

    @property
    def is_map(self) -> bool:
        return self.kind in ("G3TimestreamMap", "G3SuperTimestream")

    def advice(self, fault: str) -> str:
        """What to say after the key, if the library that is loaded fails on it."""
        remedy = "choose another key with --signal, or write the file again"
        if self.library == "so3g":
            remedy = "install so3g"
        elif "newer class version" in fault:
            remedy = "install the newest spt3g. The copy inside so3g is too old"
        return f"is a {self.kind} that cannot be read ({fault}): {remedy}"


@dataclass(frozen=True)
class RawFrame:
    """A frame as a file holds it.

    That is a signature, the number of keys and a type; then each key and each blob, after its
    length; then a checksum of the keys and blobs.
    """

    content: bytes
    stored: dict[str, StoredObject]

    @classmethod
    def of(cls, content: bytes) -> "RawFrame":
        frame = next_frame(io.BytesIO(content))
        assert frame
        return frame

    def blob(self, key: str) -> bytes:
        one = self.stored[key]
        return self.content[one.offset : one.offset + one.size]

    def with_blobs(self, blobs: Mapping[str, bytes]) -> bytearray:
        """Its bytes with these keys replaced or added. The checksum stays the old one."""
        old, new, done = memoryview(self.content), bytearray(), 0
        for key, one in sorted(self.stored.items(), key=lambda item: item[1].offset):
            if key in blobs:
                new += old[done : one.offset - 8]
                new += sized(blobs[key])
                done = one.offset + one.size
        new += old[done:-4]
        for key in blobs:
            if key not in self.stored:
                new += sized(key.encode()) + sized(blobs[key])
                [count] = struct.unpack_from("<I", new, _COUNT_AT)
                struct.pack_into("<I", new, _COUNT_AT, count + 1)
        new += old[-4:]
        return new


EMPTY_FRAME = RawFrame(G3_SIGNATURE + b"\0\0\0\0N\0\0\0\0\0\0\0", {})


def sized(content: bytes) -> bytes:
    return struct.pack("<Q", len(content)) + content


def sealed(frame: bytearray) -> bytearray:
    """With its checksum made right."""
    checksum, at = 0, _KEYS_AT
    while at < len(frame) - 4:
        [size] = struct.unpack_from("<Q", frame, at)
        checksum = _crc32c(np.frombuffer(frame, np.uint8, size, at + 8), checksum)
        at += 8 + size
    struct.pack_into("<I", frame, at, checksum)
    return frame


@numba.njit(nogil=True)  # type: ignore[untyped-decorator]
def _crc32c(content: Any, checksum: int) -> int:
    """As G3 has it, without inverting the bits before and after."""
    table = np.arange(256)
    for byte in range(256):
        for _ in range(8):
            table[byte] = table[byte] >> 1 ^ _CASTAGNOLI * (table[byte] & 1)
    for byte in content:
        checksum = table[(checksum ^ byte) & 0xFF] ^ checksum >> 8
    return checksum


def raw_frames(path: Path) -> Iterator[RawFrame]:
    with gzip.open(path) if is_gzip(path) else path.open("rb") as file:
        yield from iter(lambda: next_frame(file), None)


def next_frame(file: ByteSource) -> RawFrame | None:
    """None at the end of the file."""
    content = io.BytesIO()

    def take(size: int) -> bytes:
        """Returns the start of what it took."""
        head = b""
        while size:
            if not (piece := file.read(min(size, 1 << 20))):
                raise EOFError("it stops inside a frame")
            size -= content.write(piece)
            head = head or piece
        return head

    if not content.write(file.read(len(G3_SIGNATURE))):
        return None
    if content.getvalue() != G3_SIGNATURE:
        raise ValueError("a frame's signature is missing")
    stored = {}
    for _ in range(int.from_bytes(take(8)[:4], "little")):
        key = take(int.from_bytes(take(8), "little")).decode(errors="replace")
        size, offset = int.from_bytes(take(8), "little"), content.tell()
        stored[key] = StoredObject.of(take(size)[:_HEAD_BYTES], offset, size)
    take(4)
    return RawFrame(content.getvalue(), stored)
