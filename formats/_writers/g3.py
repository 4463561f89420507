"""Writing G3 files: a Scan frame for each stretch of evenly sampled time."""

import gzip
from collections.abc import Iterable, Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...codec import Block, InputError
from .._common.g3_library import (
    SCAN,
    TICK_UNITS,
    TICKS,
    TICKS_PER_SECOND,
    Ticks,
    evenly_spaced,
    frame_bytes,
    g3_core,
    to_ticks,
)
from .._common.gaps import Timeline
from .._common.recording import join_blocks, slice_block
from .._common.shapes import detector_units
from .arrays import channel_units

# An unbroken stretch gets a new frame after this many values: a round number, to bound memory.
_MOST_VALUES = 1 << 22
# Times within a microsecond of even spacing count as even: float64 Unix seconds resolve 0.24 µs.
_EVEN_WITHIN_TICKS = TICKS_PER_SECOND // 1_000_000


def write_g3(path: Path, blocks: Iterable[Block]) -> Timeline:
    core = g3_core()
    timeline = Timeline()
    zipped = path.suffix.lower() == ".gz"
    with gzip.open(path, "wb", compresslevel=1) if zipped else path.open("wb") as file:
        for scan in _scans(blocks, timeline):
            try:
                file.write(frame_bytes(_frame(core, scan)))
            except (TypeError, RuntimeError):
                raise InputError("G3 cannot hold these names: write .npz") from None
    return timeline


def _scans(blocks: Iterable[Block], timeline: Timeline) -> Iterator[Block]:
    """Cut at each break. Data that came from G3 gets its own frames back."""
    held: list[Block] = []
    for block in blocks:
        done, count = timeline.samples, block.data.shape[1]
        breaks = timeline.add(block.stream, block.position, count, block.times)
        cuts = {found.sample - done for found in breaks}
        if (scan := block.channels.get(SCAN)) is not None:
            cuts.update(np.flatnonzero(np.diff(scan)) + 1)
        if held and (
            block.stream != held[-1].stream
            or (scan is None and sum(part.data.size for part in held) >= _MOST_VALUES)
            or (scan is not None and scan[0] != held[-1].channels[SCAN][0])
        ):
            cuts.add(0)
        for start, stop in pairwise(sorted({0, *cuts, count})):
            if held and start in cuts:
                yield join_blocks(held)
                held = []
            held.append(slice_block(block, start, stop))
    if held:
        yield join_blocks(held)


def _frame(core: Any, scan: Block) -> Any:
    stream, ticks = scan.stream, _ticks(scan)
    start, stop = core.G3Time(int(ticks[0])), core.G3Time(int(ticks[-1]))
    key = stream.name if stream.name.isidentifier() else "data"
    frame = core.G3Frame(core.G3FrameType.Scan)
    units = core.G3TimestreamUnits.names
    timestreams = core.G3TimestreamMap(list(scan.names), _storable(scan.data), start, stop)
    stated = {name: detector_units(stream, name) for name in scan.names}
    for name, unit in stated.items():
        timestreams[name].units = units.get(unit, units["None"])
    frame[key] = timestreams
    if foreign := {name: unit for name, unit in stated.items() if unit and unit not in units}:
        frame[f"{key}Units"] = stream.units or core.G3MapString(foreign)
    tolerance = 1 if TICKS in scan.channels else _EVEN_WITHIN_TICKS
    if np.abs(ticks - evenly_spaced(ticks[0], ticks[-1], len(ticks))).max() > tolerance:
        frame[f"{key}Times"] = core.G3VectorTime(ticks)
    for name, values in scan.channels.items():
        if name in ("time", TICKS, SCAN):
            continue
        if values.dtype.kind == "f":
            channel = core.G3Timestream(values.astype(np.float64))
            channel.start, channel.stop = start, stop
            channel.units = units.get(channel_units(stream, name), units["None"])
        else:
            is_times = channel_units(stream, name) == TICK_UNITS
            vector = core.G3VectorTime if is_times else core.G3VectorInt
            channel = vector(_storable(values).astype(np.int64))
        while name in frame:
            name = f"channel_{name}"
        frame[name] = channel
    return frame


def _ticks(scan: Block) -> Ticks:
    if TICKS in scan.channels:
        return scan.channels[TICKS].astype(np.int64)
    times = scan.times
    if times is None and scan.stream.rate:
        times = (scan.position + np.arange(scan.data.shape[1])) / scan.stream.rate
    if times is None:
        raise InputError(
            "a G3 timestream needs times, and this data has no rate: "
            "write .npz or .h5, or compress it again with --rate"
        )
    if not np.all(np.abs(times) < 9e10):  # An int64 of ticks reaches 9.2e10 seconds.
        raise InputError("some times are NaN or beyond what G3 can hold: write .npz or .h5")
    return to_ticks(times)


def _storable(values: NDArray[Any]) -> NDArray[Any]:
    """In the narrowest of G3's four types that holds every value."""
    for dtype in (np.float32, np.float64) if values.dtype.kind == "f" else (np.int32, np.int64):
        if np.can_cast(values.dtype, dtype):
            return np.ascontiguousarray(values, dtype)
    if values.dtype == np.uint64 and values.max() < 1 << 63:
        return values.astype(np.int64, order="C")
    raise InputError(f"G3 cannot hold these {values.dtype} values exactly: write .npz or .h5")
