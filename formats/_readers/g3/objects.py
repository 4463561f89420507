"""The objects of one G3 frame, each decoded only when it is asked for."""

import sys
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....codec import InputError
from ..._common.g3_blobs import StoredSuper
from ..._common.g3_frames import EMPTY_FRAME, RawFrame, sealed
from ..._common.g3_library import Ticks, evenly_spaced, g3_core, load_frame, silenced_log, units_of
from ..._common.precision import beyond_doubles

# spt3g turns a G3SuperTimestream into a map, with zeros for dropped samples. This row marks them.
_NAN_MASK = "_nanmask"
# To load these, even inside a map of objects, the library evaluates the Python that they hold.
_EVALUATED = (b"G3PipelineInfo", b"G3ModuleConfig", b"G3ModuleArg")


class Timestreams(NamedTuple):
    names: tuple[str, ...]
    data: NDArray[Any]
    ticks: Ticks
    units: list[str]


class FrameObjects:
    def __init__(self, raw: RawFrame, frame: Any = None) -> None:
        """`frame` is the library's own, if there is one already."""
        self.raw, self.stored = raw, raw.stored
        self._frame = load_frame(raw.content) if frame is None else frame
        self._decoded: dict[str, tuple[Any, str]] = {}

    def get(self, key: str) -> Any:
        """None if it cannot be read."""
        return self._decode(key)[0]

    def check(self, key: str) -> None:
        """Refuse what may be a signal and cannot be read. Any other known class is left alone."""
        one = self.stored[key]
        if (one.is_map or not hasattr(g3_core(), one.kind)) and (fault := self._decode(key)[1]):
            raise InputError(f"{key!r} {one.advice(fault)}")

    def width(self, key: str) -> int:
        """The number of timestreams, if it is a map of them."""
        is_map = key in self.stored and self.stored[key].is_map
        return len(getattr(self.get(key), "names", ())) if is_map else 0

    def is_aligned(self, key: str) -> bool:
        value = self.get(key)
        return not hasattr(value, "CheckAlignment") or bool(value.CheckAlignment())

    def timestreams(self, key: str) -> Timestreams:
        """Of a map that has some, and is aligned."""
        value = self.get(key)
        names = tuple(value.names)
        with silenced_log():
            if isinstance(value, StoredSuper):
                return Timestreams(
                    names, self._through_spt3g(value), value.ticks, [""] * len(names)
                )
            if self.stored[key].kind == "G3SuperTimestream":
                ticks = np.array(value.times, np.int64)
                data = np.array(value.data) if len(ticks) else np.empty((len(names), 0))
                return Timestreams(names, data, ticks, [""] * len(names))
            names = tuple(name for name in names if name != _NAN_MASK)
            # Row by row, since the timestreams of a map may differ in type.
            data = stacked([np.asarray(value[name])[None] for name in names], key)
        ticks = evenly_spaced(value.start.time, value.stop.time, data.shape[1])
        if _NAN_MASK in value:
            recorded = np.asarray(value[_NAN_MASK]) == 0
            data, ticks = data[:, recorded], ticks[recorded]
        return Timestreams(names, data, ticks, [units_of(value[name]) for name in names])

    def _decode(self, key: str) -> tuple[Any, str]:
        if key not in self._decoded:
            try:
                self._decoded[key] = self._load(key), ""
            except (RuntimeError, TypeError, ValueError, OSError) as error:
                fault = str(error).split(" (in ")[0].partition("\n")[0] or "unknown"
                self._decoded[key] = None, fault
        return self._decoded[key]

    def _load(self, key: str) -> Any:
        one = self.stored[key]
        if one.kind == "G3SuperTimestream" and "so3g" not in sys.modules:
            return StoredSuper(self.raw.blob(key))
        within = one.offset, one.offset + one.size
        if not one.is_map and any(self.raw.content.find(k, *within) >= 0 for k in _EVALUATED):
            return None
        with silenced_log():
            return self._frame[key]

    @staticmethod
    def _through_spt3g(stored: StoredSuper) -> NDArray[Any]:
        if not len(stored.ticks):
            return np.empty((len(stored.names), 0))
        content = sealed(EMPTY_FRAME.with_blobs({"": stored.with_even_times()}))
        rows = load_frame(bytes(content))[""]
        return np.stack([np.asarray(rows[name])[: len(stored.ticks)] for name in stored.names])


def stacked(parts: list[NDArray[Any]], name: str) -> NDArray[Any]:
    """Rows of any types, in one that holds them all."""
    data = parts[0] if len(parts) == 1 else np.concatenate(parts)
    if data.dtype.kind == "f" and any(beyond_doubles(part).any() for part in parts):
        raise InputError(
            f"{name!r} mixes floats with integers that no float holds: "
            "store each type under a key of its own, and choose one"
        )
    return data
