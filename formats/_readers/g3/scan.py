"""The samples of one G3 frame: its signal's maps as rows, and whatever is sampled with them."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....codec import Block, InputError, Stream
from ..._common.datasets import in_memory
from ..._common.g3_library import SCAN, TICKS, TICKS_PER_SECOND, Ticks, to_seconds
from ..._common.messages import natural_order
from ..._common.times import rate_of
from ..._signal.choose_signal import PLAUSIBLE_SHARE
from ..._signal.classify import is_housekeeping
from .channels import FrameChannels
from .objects import FrameObjects, Timestreams, stacked

# The Simons Observatory's readout stores its counters and bias lines like detectors.
_READOUT_KEYS = ("primary", "tes_biases")


@dataclass(frozen=True)
class FrameScan:
    block: Block
    """On a stream of its own."""
    ticks: Ticks
    prefixes: dict[str, str]
    """For each key of the signal, what its rows' names have before the detectors'."""
    vectors: dict[str, list[list[str]]]
    """For other keys, the side channels of each vector in them."""
    left_out: list[str]


@dataclass(frozen=True)
class ChosenMaps:
    name: str
    keys: list[str]
    rivals: Collection[str]
    """Other detectors, which are no side channels."""
    is_stacked: bool
    """Rows are named KEY/detector."""

    def scan(
        self, objects: FrameObjects, index: int, rate: float | None = None
    ) -> FrameScan | None:
        """None if the frame has no samples of the signal."""
        if not (maps := self._maps(objects)):
            return None
        prefixes = {key: f"{key}/" if self.is_stacked else "" for key in maps}
        others, units = set(objects.stored) - set(maps), {}
        vectors: dict[str, list[list[str]]] = {}
        for key, found in maps.items():
            stated = _stated_units(objects, f"{key}Units", found.names)
            others -= set() if stated is None else {f"{key}Units"}
            for name, unit in zip(found.names, found.units, strict=True):
                units[prefixes[key] + name] = unit or (stated or {}).get(name, "")
            if (listed := _listed_times(objects, f"{key}Times", len(found.ticks))) is not None:
                others.discard(f"{key}Times")
                maps[key], vectors[f"{key}Times"] = found._replace(ticks=listed), []
        ticks, start = _shared_times(maps), None
        data = stacked([found.data for found in maps.values()], self.name)
        channels: dict[str, NDArray[Any]] = {SCAN: np.full(len(ticks), index, np.int32)}
        if ticks.any():  # A map whose times were never set has them all at zero.
            channels |= {"time": to_seconds(ticks), TICKS: ticks}
            rate = rate or rate_of(to_seconds(ticks - ticks[0]), resolution=1 / TICKS_PER_SECOND)
            start = float(channels["time"][0])
        side = FrameChannels(ticks)
        for key in sorted(others):
            if key in self.rivals or key in self.keys:
                side.left_out.append(key)
            else:
                side.add(objects, key)
        channels |= side.channels
        meta = {"channel_units": side.units} if side.units else {}
        is_mixed = len(set(units.values())) > 1
        stream = Stream(
            detectors=len(data),
            dtype=data.dtype.name,
            name=self.name,
            names=tuple(prefixes[key] + name for key in maps for name in maps[key].names),
            rate=rate,
            start=start,
            units="" if is_mixed else next(iter(units.values())),
            channels={name: values.dtype.name for name, values in channels.items()},
            meta={**meta, "detector_units": units} if is_mixed else meta,
        )
        block = Block(stream=stream, position=0, data=data, channels=channels)
        return FrameScan(block, ticks, prefixes, vectors | side.vectors, side.left_out)

    def _maps(self, objects: FrameObjects) -> dict[str, Timestreams]:
        maps = {}
        for key in filter(objects.width, self.keys):
            if not objects.is_aligned(key):
                raise InputError(
                    f"the timestreams of {key!r} differ in length or times within a frame: "
                    "store each set under a key of its own"
                )
            if len((found := objects.timestreams(key)).ticks):
                maps[key] = self._in_order(found)
        return maps

    def _in_order(self, found: Timestreams) -> Timestreams:
        if (order := natural_order(found.names)) == sorted(order):
            return found
        names, units = (tuple(one[row] for row in order) for one in (found.names, found.units))
        return Timestreams(names, found.data[order], found.ticks, list(units))


def matching_keys(wanted: str, keys: Iterable[str]) -> dict[str, list[str]]:
    """For each name or pattern in a list of them, the keys that it stands for."""
    known = sorted(keys)
    parts = [wanted] if wanted in known else [part.strip() for part in wanted.split(",")]
    detectors = [key for key in known if not is_ancillary(key)]
    return {
        part: [part] if part in known else [key for key in detectors if fnmatchcase(key, part)]
        for part in parts
    }


def plausible_keys(widths: Mapping[str, int]) -> set[str]:
    """The maps that could be the detectors, from each one's number of timestreams."""
    widths = {key: width for key, width in widths.items() if not is_ancillary(key)}
    widest = max(widths.values(), default=0)
    return {key for key in widths if widths[key] >= PLAUSIBLE_SHARE * widest}


def is_ancillary(key: str) -> bool:
    return key in _READOUT_KEYS or is_housekeeping(key, in_memory(np.empty((0, 0))))


def _shared_times(maps: dict[str, Timestreams]) -> Ticks:
    (first, ticks), *rest = ((key, found.ticks) for key, found in maps.items())
    for key, own in rest:
        if not np.array_equal(own, ticks):
            raise InputError(
                f"{first!r} and {key!r} differ in length or times within a frame: choose one. "
                "The other still comes back with --original"
            )
    return ticks


def _stated_units(objects: FrameObjects, key: str, names: Iterable[str]) -> dict[str, str] | None:
    if key not in objects.stored or objects.stored[key].kind not in ("G3String", "G3MapString"):
        return None
    stated = objects.get(key)
    return dict.fromkeys(names, stated) if isinstance(stated, str) else dict(stated or {})


def _listed_times(objects: FrameObjects, key: str, count: int) -> Ticks | None:
    if key not in objects.stored or objects.stored[key].kind != "G3VectorTime":
        return None
    listed = objects.get(key)
    return np.array(listed, np.int64) if len(listed or ()) == count else None
