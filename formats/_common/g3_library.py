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
from .g3_frames import StoredObject, raw_frames

TICKS_PER_SECOND = 100_000_000
Ticks = NDArray[np.int64]

# Side channels that let a G3 file come back with its own frames and its times to the tick.
TICKS, SCAN = "g3_ticks", "g3_scan"
TICK_UNITS = "G3Time ticks"  # Of a side channel that was a G3VectorTime.

SURVEYED_FRAMES = 4  # Signals are looked for in this many frames that hold any: a rule of thumb.

# spt3g loads a G3SuperTimestream as a map, with zeros for dropped samples. This row marks them.
_NAN_MASK = "_nanmask"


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
    frames = (stored.values() for _, stored in raw_frames(path))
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


def read_frames(path: Path) -> Iterator[tuple[Any, dict[str, StoredObject]]]:
    """Each frame, and what it stores. The library decodes it and tests its checksum."""
    blank, arguments, *_ = g3_core().G3Frame().__reduce_ex__(2)
    for content, stored in raw_frames(path):
        frame = blank(*arguments)
        with silenced_log():
            frame.__setstate__(({}, content))
        del content
        yield frame, stored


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


def row_units(timestreams: Any, names: tuple[str, ...]) -> list[str]:
    if type(timestreams).__name__ == "G3SuperTimestream":
        return [""] * len(names)
    return [units_of(timestreams[name]) for name in names]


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
