"""The bytes of a G3 file's frames, and what they store, without the G3 library.

G3Reader tells the format from the name, allocates whatever a damaged length asks for, and can take
damage in a gzip stream for the end of the file.
"""

import gzip
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Self

from .detect import G3_SIGNATURE, is_gzip

_HEAD_BYTES = 1024  # Of an object: enough for its class and the name of a map's first member.
# The class version of a G3Timestream, alone or as the first member of a map.
_TIMESTREAM_VERSION = re.compile(
    rb"G3Timestream(?:\x01|Map.*?\x00\x00\x00\x40\x02)\x00\x00\x80(.)", re.DOTALL
)
_NEWEST_IN_SO3G = 3


@dataclass(frozen=True)
class StoredObject:
    kind: str
    """The name of its class."""
    size: int
    library: str | None
    """The one library that reads all of it, if they differ."""

    @classmethod
    def of(cls, head: bytes, size: int) -> Self:
        # After the byte order and a number for the class come the length of its name, and the name.
        kind = head[13:][: int.from_bytes(head[5:13], "little")].decode(errors="replace")
        version = _TIMESTREAM_VERSION.match(head, 13)
        if version and ord(version[1]) > _NEWEST_IN_SO3G:
            return cls(kind, size, "spt3g")
        return cls(kind, size, "so3g" if kind == "G3SuperTimestream" else None)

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


def raw_frames(path: Path) -> Iterator[tuple[bytes, dict[str, StoredObject]]]:
    with gzip.open(path) if is_gzip(path) else path.open("rb") as file:
        yield from iter(lambda: _next_frame(file), (b"", {}))


def _next_frame(file: IO[bytes] | gzip.GzipFile) -> tuple[bytes, dict[str, StoredObject]]:
    """One frame, or nothing at the end of the file.

    A frame is a signature, the number of keys and a type; then each key and each value, after its
    length; then a checksum.
    """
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
        return b"", {}
    if content.getvalue() != G3_SIGNATURE:
        raise ValueError("a frame's signature is missing")
    stored = {}
    for _ in range(int.from_bytes(take(8)[:4], "little")):
        key = take(int.from_bytes(take(8), "little")).decode(errors="replace")
        size = int.from_bytes(take(8), "little")
        stored[key] = StoredObject.of(take(size)[:_HEAD_BYTES], size)
    take(4)
    return content.getvalue(), stored
