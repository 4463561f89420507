"""Reading G3 files: one timestream map of each frame, and whatever is sampled with it."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...codec import Block, InputError, Stream
from .._common.datasets import in_memory
from .._common.g3_library import (
    SCAN,
    TICKS,
    TICKS_PER_SECOND,
    check_aligned,
    is_aligned,
    read_frames,
    silenced_log,
    to_seconds,
    units_of,
    unpack_map,
)
from .._common.gaps import SAME_RATE
from .._common.messages import format_choices, quote_names
from .._common.read_options import ReadOptions
from .._common.recording import Recording
from .._common.times import rate_of
from .._signal.choose_signal import PLAUSIBLE_SHARE
from .._signal.classify import housekeeping_rows, is_housekeeping

_MAPS = ("G3TimestreamMap", "G3SuperTimestream")
_VECTORS = ("G3Timestream", "G3VectorDouble", "G3VectorInt", "G3VectorBool", "G3VectorQuat")
# The Simons Observatory's readout stores its counters and bias lines like detectors.
_READOUT_KEYS = ("primary", "tes_biases")
# Both are rules of thumb.
_SURVEYED_FRAMES = 4  # Signals are looked for in this many frames that hold any.
_WIDEST_SIDE_MAP = 32  # A map with more timestreams is left out, not kept as side channels.


class G3Recording(Recording):
    format = "G3"

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path)
        options.refuse_layout("a G3 file")
        self._rate = options.rate
        self._unreadable: set[str] = set()
        self._choose(options.signal)
        first = next(self._blocks(0), None)
        if first is None:
            raise InputError(f"{path} has no samples under {self.signal!r}: choose another file")
        self.stream = first.stream
        self.housekeeping = self.housekeeping or housekeeping_rows(self.stream.labels)

    def _choose(self, wanted: str | None) -> None:
        widths: dict[str, int] = {}
        surveyed = filter(None, map(self._maps, read_frames(self.path)))
        for found in islice(surveyed, _SURVEYED_FRAMES):
            widths = found | widths
        while wanted is not None and wanted not in widths and (found := next(surveyed, {})):
            widths = found | widths
        ancillary = {key for key in widths if key in _READOUT_KEYS or _housekeeping(key)}
        widest = max((widths[key] for key in widths.keys() - ancillary), default=0)
        self._rivals = {k for k in widths if widths[k] >= PLAUSIBLE_SHARE * widest} - ancillary
        if wanted is None and len(self._rivals) == 1:
            [wanted] = self._rivals
        if not widths:
            unreadable = f" ({quote_names(sorted(self._unreadable))} may need so3g)"
            raise InputError(
                f"{self.path} has no G3TimestreamMap or G3SuperTimestream"
                f"{unreadable if self._unreadable else ''}: choose a file with detector data"
            )
        if wanted is None or wanted not in widths:
            cause = f"holds {len(widths)} signals" if wanted is None else f"has no key {wanted!r}"
            choices = format_choices(
                "--signal", {key: f"{widths[key]} detectors" for key in sorted(widths)}
            )
            raise InputError(f"{self.path} {cause}: choose one{choices}")
        self.signal = wanted
        self.housekeeping = (wanted,) if wanted in ancillary else ()

    def _items(self, frame: Any) -> Iterator[tuple[str, str, Any]]:
        for key in sorted(frame.keys()):
            try:
                with silenced_log():
                    value = frame[key]
            except (RuntimeError, TypeError):  # A class of a library that is not loaded.
                self._unreadable.add(key)
                value = None
            yield key, type(value).__name__, value

    def _maps(self, frame: Any) -> dict[str, int]:
        maps = {key: value for key, kind, value in self._items(frame) if kind in _MAPS}
        return {key: len(value.names) for key, value in maps.items() if len(value.names)}

    def _blocks(self, samples: int) -> Iterator[Block]:
        stream, position, latest = None, 0, 0.0
        self._left_out: set[str] = set()
        scans = (frame for frame in read_frames(self.path) if self._holds_signal(frame))
        for index, frame in enumerate(scans):
            block = self._block(frame, index)
            times = block.channels.get("time")
            if stream and _continues(stream, block.stream):
                periods = 1 if times is None else (times[0] - latest) * (stream.rate or 0)
                # A late frame leaves a gap. One that overlaps the last begins a new stream.
                position += max(round(periods) - 1, 0)
                stream = stream if periods > 0.5 else None
            else:
                stream = None
            if stream is None:
                stream, position = block.stream, 0
            yield replace(block, stream=stream, position=position)
            position += block.data.shape[1]
            latest = 0.0 if times is None else times[-1]
        if self._left_out:
            self._notice(f"left out: {quote_names(sorted(self._left_out))}")

    def _holds_signal(self, frame: Any) -> bool:
        if self.signal not in frame:
            self._left_out.update(frame.keys())
            return False
        with silenced_log():
            signal = frame[self.signal]
            if not len(signal.names):
                return False
            check_aligned(signal, f"{self.signal!r} in {self.path}")
            return bool(signal.n_samples if hasattr(signal, "n_samples") else len(signal.times))

    def _block(self, frame: Any, index: int) -> Block:
        signal = frame[self.signal]
        names, data, ticks = unpack_map(signal)
        listed = frame.get(f"{self.signal}Times")
        if type(listed).__name__ == "G3VectorTime" and len(listed) == len(ticks):
            ticks = np.array(listed, np.int64)
        channels: dict[str, NDArray[Any]] = {SCAN: np.full(len(ticks), index, np.int32)}
        rate = start = None
        if ticks.any():  # A map whose times were never set has them all at zero.
            channels |= {"time": to_seconds(ticks), TICKS: ticks}
            rate = rate_of(to_seconds(ticks - ticks[0]), resolution=1 / TICKS_PER_SECOND)
            start = float(channels["time"][0])
        units = {}
        for key, kind, value in self._items(frame):
            if key not in (self.signal, f"{self.signal}Times", f"{self.signal}Units"):
                for name, values in self._side_channels(key, kind, value, len(ticks)).items():
                    name = f"{name}_raw" if name in ("time", TICKS, SCAN) else name
                    channels[name], units[name] = values, units_of(value)
        units = {name: unit for name, unit in units.items() if unit}
        stream = Stream(
            detectors=len(data),
            dtype=data.dtype.name,
            name=self.signal,
            names=names,
            rate=self._rate or rate,
            start=start,
            units=units_of(signal) or str(frame.get(f"{self.signal}Units") or ""),
            channels={name: values.dtype.name for name, values in channels.items()},
            meta={"channel_units": units} if units else {},
        )
        return Block(stream=stream, position=0, data=data, channels=channels)

    def _side_channels(self, key: str, kind: str, value: Any, samples: int) -> dict[str, Any]:
        found = {}
        if kind in _MAPS and key not in self._rivals and 0 < len(value.names) <= _WIDEST_SIDE_MAP:
            if is_aligned(value):
                rows = zip(*unpack_map(value)[:2], strict=True)
                found = {f"{key}_{name}": row for name, row in rows}
        elif kind in _VECTORS and len(value) == samples:
            values = np.array(value)
            parts = {f"{key}_{part}": row for part, row in enumerate(values.T[:4])}
            found = parts if values.ndim == 2 else {key: values}
        if not found or any(len(values) != samples for values in found.values()):
            self._left_out.add(key)
            return {}
        return found


def _housekeeping(key: str) -> bool:
    return is_housekeeping(key, in_memory(np.empty((0, 0))))


def _continues(stream: Stream, new: Stream) -> bool:
    if stream.rate and new.rate and not math.isclose(stream.rate, new.rate, rel_tol=SAME_RATE):
        return False
    return stream == replace(new, rate=stream.rate, start=stream.start)
