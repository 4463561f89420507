"""The G3 library: spt3g, or the copy of it inside so3g."""

import gzip
import io
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ...codec import InputError
from .detect import G3_SIGNATURE, is_gzip
from .extras import needs_extra

TICKS_PER_SECOND = 100_000_000
Ticks = NDArray[np.int64]

# Side channels that let a G3 file come back with its own frames and its times to the tick.
TICKS, SCAN = "g3_ticks", "g3_scan"

# spt3g loads a G3SuperTimestream as a map, with zeros for dropped samples. This row marks them.
_NAN_MASK = "_nanmask"


def g3_core() -> Any:
    with needs_extra("g3", "the G3 format"):
        # so3g's copy is preferred. It cannot share a process with an spt3g that is already loaded.
        if "spt3g.core" not in sys.modules and find_spec("so3g"):
            import so3g  # noqa: F401
        from spt3g import core
    return core


@contextmanager
def silenced_log() -> Iterator[None]:
    """The library also prints each error that it raises, with its place in the C++ source."""
    core = g3_core()
    logger, core.G3Logger.global_logger = core.G3Logger.global_logger, core.G3MultiLogger([])
    try:
        yield
    finally:
        core.G3Logger.global_logger = logger


def read_frames(path: Path) -> Iterator[Any]:
    """The library decodes each frame and tests its checksum, but does not read the file.

    G3Reader tells the format from the name, allocates whatever a damaged length asks for, and
    can take damage in a gzip stream for the end of the file.
    """
    blank, arguments, *_ = g3_core().G3Frame().__reduce_ex__(2)
    with gzip.open(path) if is_gzip(path) else path.open("rb") as file:
        while content := _next_frame(file):
            frame = blank(*arguments)
            with silenced_log():
                frame.__setstate__(({}, content))
            del content
            yield frame


def _next_frame(file: IO[bytes] | gzip.GzipFile) -> bytes:
    """The bytes of one frame, or none at the end of the file.

    A frame is a signature, the number of keys and a type; then each key and each value, after its
    length; then a checksum.
    """
    content = io.BytesIO()

    def take(size: int) -> bytes:
        piece = b""
        while size:
            if not (piece := file.read(min(size, 1 << 20))):
                raise EOFError("it stops inside a frame")
            size -= content.write(piece)
        return piece

    if not content.write(file.read(len(G3_SIGNATURE))):
        return b""
    if content.getvalue() != G3_SIGNATURE:
        raise ValueError("a frame's signature is missing")
    keys = int.from_bytes(take(8)[:4], "little")
    for _ in range(2 * keys):
        take(int.from_bytes(take(8), "little"))
    take(4)
    return content.getvalue()


def frame_bytes(frame: Any) -> bytes:
    """A frame as a file holds it. G3Writer is avoided: when it gzips, it overlooks a full disk."""
    content: bytes = frame.__getstate__()[1]
    assert content.startswith(G3_SIGNATURE)
    return content


def is_aligned(timestreams: Any) -> bool:
    return not hasattr(timestreams, "CheckAlignment") or bool(timestreams.CheckAlignment())


def check_aligned(timestreams: Any, name: str) -> None:
    if not is_aligned(timestreams):
        raise InputError(
            f"the timestreams of {name} differ in length or times within a frame: "
            "store each set under a key of its own"
        )


def unpack_map(timestreams: Any) -> tuple[tuple[str, ...], NDArray[Any], Ticks]:
    """The names, samples and times of a G3TimestreamMap or a G3SuperTimestream."""
    names = tuple(timestreams.names)
    with silenced_log():
        if type(timestreams).__name__ == "G3SuperTimestream":
            return names, np.array(timestreams.data), np.array(timestreams.times, np.int64)
        names = tuple(name for name in names if name != _NAN_MASK)
        # Row by row, since the timestreams of a map may differ in type.
        data = np.stack([np.asarray(timestreams[name]) for name in names])
    ticks = evenly_spaced(timestreams.start.time, timestreams.stop.time, data.shape[1])
    if _NAN_MASK not in timestreams:
        return names, data, ticks
    recorded = np.asarray(timestreams[_NAN_MASK]) == 0
    return names, data[:, recorded], ticks[recorded]


def units_of(value: Any) -> str:
    name = str(getattr(value, "units", None)).rpartition(".")[2]
    return "" if name == "None" else name


def to_seconds(ticks: Ticks) -> NDArray[np.float64]:
    whole, part = np.divmod(ticks, TICKS_PER_SECOND)
    return np.asarray(whole + part / TICKS_PER_SECOND)


def to_ticks(seconds: NDArray[np.float64]) -> Ticks:
    whole, part = np.divmod(seconds, 1)
    ticks = np.rint(part * TICKS_PER_SECOND).astype(np.int64)
    return np.asarray(whole.astype(np.int64) * TICKS_PER_SECOND + ticks)


def evenly_spaced(first: int, last: int, count: int) -> Ticks:
    return first + np.rint(np.linspace(0, last - first, count)).astype(np.int64)
