"""The G3 library: spt3g, or the older copy of it inside so3g. Loading both crashes a process."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.machinery import PathFinder
from importlib.util import find_spec
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...codec import InputError
from .detect import G3_SIGNATURE
from .extras import needs_extra
from .g3_frames import raw_frames

TICKS_PER_SECOND = 100_000_000
Ticks = NDArray[np.int64]

# Side channels that let a G3 file come back with its own frames and its times to the tick.
TICKS, SCAN = "g3_ticks", "g3_scan"
TICK_UNITS = "G3Time ticks"  # Of a side channel that was a G3VectorTime.

SURVEYED_FRAMES = 4  # Signals are looked for in this many frames that hold any: a rule of thumb.


def g3_core(library: str | None = None) -> Any:
    """The one that is loaded, or else `library`, or else so3g's, whose files both can read."""
    with needs_extra("g3", "the G3 format"):
        if "spt3g.core" not in sys.modules and library != "spt3g" and find_spec("so3g"):
            import so3g  # noqa: F401
        from spt3g import core
    return core


def best_library(path: Path) -> str | None:
    """The installed library that a file needs, if only one of the two reads all of it."""
    # so3g puts its copy in sys.modules under the name spt3g, where `find_spec` would stop.
    if not (find_spec("so3g") and PathFinder.find_spec("spt3g")):
        return None
    frames = (frame.stored.values() for frame in raw_frames(path))
    with_maps = (stored for stored in frames if any(one.is_map for one in stored))
    needs = {one.library for stored in islice(with_maps, SURVEYED_FRAMES) for one in stored}
    return next((library for library in ("spt3g", "so3g") if library in needs), None)


def can_use(library: str) -> bool:
    """Whether this process has loaded it, or still can."""
    return "spt3g.core" not in sys.modules or ("so3g" in sys.modules) == (library == "so3g")


@contextmanager
def silenced_log() -> Iterator[None]:
    """The library also prints each error that it raises, with its place in the C++ source."""
    core = g3_core()
    logger, core.G3Logger.global_logger = core.G3Logger.global_logger, core.G3MultiLogger([])
    try:
        yield
    finally:
        core.G3Logger.global_logger = logger


def load_frame(content: bytes) -> Any:
    """The library tests the checksum. It decodes an object only when its key is asked for."""
    blank, arguments, *_ = g3_core().G3Frame().__reduce_ex__(2)
    frame = blank(*arguments)
    with silenced_log():
        frame.__setstate__(({}, content))
    return frame


def frame_bytes(frame: Any) -> bytes:
    """A frame as a file holds it. G3Writer is avoided: when it gzips, it overlooks a full disk."""
    content: bytes = frame.__getstate__()[1]
    assert content.startswith(G3_SIGNATURE)
    return content


def flac_stream(counts: NDArray[Any], level: int, depth: int) -> bytes:
    """A FLAC stream of 24 or 32 bits, from the encoder inside the library."""
    core = g3_core("spt3g" if PathFinder.find_spec("spt3g") else None)
    timestream = core.G3Timestream(counts.astype(np.float64))
    timestream.units = core.G3TimestreamUnits.Counts
    timestream.SetFLACCompression(max(level, 1))  # Level 0 would turn it off.
    if hasattr(timestream, "SetFLACBitDepth"):
        timestream.SetFLACBitDepth(depth)
    elif depth != 24:
        raise InputError(f"so3g cannot write this file's {depth}-bit FLAC: install spt3g")
    content: bytes = timestream.__getstate__()[1]
    return content[content.index(b"fLaC") :]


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
