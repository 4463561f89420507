"""Reading G3 files: one timestream map of each frame, and whatever is sampled with it."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...codec import Block, InputError, Stream
from .._common.datasets import in_memory
from .._common.g3_frames import StoredObject
from .._common.g3_library import (
    SCAN,
    SURVEYED_FRAMES,
    TICKS,
    TICKS_PER_SECOND,
    check_aligned,
    read_frames,
    row_units,
    silenced_log,
    to_seconds,
    unpack_map,
)
from .._common.gaps import SAME_RATE
from .._common.messages import format_choices, natural_order
from .._common.read_options import ReadOptions
from .._common.recording import Recording
from .._common.times import rate_of
from .._signal.choose_signal import PLAUSIBLE_SHARE
from .._signal.classify import housekeeping_rows, is_housekeeping, is_named_as_data
from .g3_channels import FrameChannels

# The Simons Observatory's readout stores its counters and bias lines like detectors.
_READOUT_KEYS = ("primary", "tes_biases")


class G3Recording(Recording):
    format = "G3"

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path)
        options.refuse_layout("a G3 file")
        self._rate, self._wanted = options.rate, options.signal
        self._choose(options.signal)
        first = next(self._blocks(0), None)
        if first is None:
            raise InputError(f"{path} has no samples under {self.signal!r}: choose another file")
        self.stream = first.stream
        self.housekeeping = self.housekeeping or housekeeping_rows(self.stream.labels)

    def _choose(self, wanted: str | None) -> None:
        widths: dict[str, int] = {}
        surveyed = self._maps()
        for found in islice(surveyed, SURVEYED_FRAMES):
            widths = found | widths
        while wanted is not None and wanted not in widths and (found := next(surveyed, {})):
            widths = found | widths
        ancillary = set(filter(_housekeeping, widths))
        widest = max((widths[key] for key in widths.keys() - ancillary), default=0)
        self._rivals = {k for k in widths if widths[k] >= PLAUSIBLE_SHARE * widest} - ancillary
        if wanted is None and len(self._rivals) == 1:
            [wanted] = self._rivals
        if not widths:
            raise InputError(
                f"{self.path} has no G3TimestreamMap or G3SuperTimestream: "
                "choose a file with detector data"
            )
        if wanted is None or wanted not in widths:
            cause = f"holds {len(widths)} signals" if wanted is None else f"has no key {wanted!r}"
            raise InputError(f"{self.path} {cause}: choose one{_choices(widths)}")
        self.signal, self._widths = wanted, widths
        self.housekeeping = (wanted,) if wanted in ancillary else ()

    def _frames(self) -> Iterator[tuple[Any, dict[str, StoredObject]]]:
        """Nothing is taken for the signal while something that cannot be read could be it."""
        for frame, stored in read_frames(self.path):
            for key, one in stored.items():
                matters = key == self._wanted if self._wanted else _may_be_signal(key, stored)
                if matters and (fault := _decode(frame, key)[1]):
                    raise InputError(f"{self.path}: {key!r} {one.advice(fault)}")
            yield frame, stored

    def _maps(self) -> Iterator[dict[str, int]]:
        """The number of timestreams in each map, for each frame that has any."""
        for frame, stored in self._frames():
            maps = {key: _decode(frame, key)[0] for key, one in stored.items() if one.is_map}
            widths = {key: len(getattr(value, "names", ())) for key, value in maps.items()}
            if any(widths.values()):
                yield {key: width for key, width in widths.items() if width}

    def _blocks(self, samples: int) -> Iterator[Block]:
        stream, position, latest = None, 0, 0.0
        for index, frame in enumerate(self._scans()):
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

    def _scans(self) -> Iterator[Any]:
        for frame, stored in self._frames():
            if self._wanted is None:
                self._check_newcomers(frame, stored)
            if not self._holds_signal(frame):
                self._note_left_out(stored)
                continue
            if stored[self.signal].kind != type(frame[self.signal]).__name__:
                self._notice(
                    "spt3g spaces a G3SuperTimestream's times evenly within each frame: "
                    "with so3g installed, each sample keeps its own"
                )
            yield frame

    def _check_newcomers(self, frame: Any, stored: dict[str, StoredObject]) -> None:
        """The detectors may begin after the frames in which the signal was chosen."""
        for key in stored.keys() - self._widths:
            if stored[key].is_map and not _housekeeping(key):
                width = len(frame[key].names)
                if self._widths[self.signal] < PLAUSIBLE_SHARE * width:
                    choices = _choices({**self._widths, key: width})
                    raise InputError(f"{self.path} has a wider map later: choose one{choices}")

    def _holds_signal(self, frame: Any) -> bool:
        if self.signal not in frame:
            return False
        with silenced_log():
            signal = frame[self.signal]
            if not len(signal.names):
                return False
            check_aligned(signal, f"{self.signal!r} in {self.path}")
            return bool(signal.n_samples if hasattr(signal, "n_samples") else len(signal.times))

    def _block(self, frame: Any, index: int) -> Block:
        others = {key: _decode(frame, key)[0] for key in sorted(frame.keys())}
        signal = others.pop(self.signal)
        names, data, ticks = unpack_map(signal)
        if (order := natural_order(names)) != sorted(order):
            names, data = tuple(names[row] for row in order), data[order]
        listed = others.get(f"{self.signal}Times")
        if type(listed).__name__ == "G3VectorTime" and len(listed or ()) == len(ticks):
            ticks = np.array(others.pop(f"{self.signal}Times"), np.int64)
        units = dict(zip(names, row_units(signal, names), strict=True))
        if type(others.get(f"{self.signal}Units")).__name__ in ("str", "G3MapString"):
            stated = others.pop(f"{self.signal}Units")
            stated = dict.fromkeys(names, stated) if isinstance(stated, str) else dict(stated)
            units = {name: unit or stated.get(name, "") for name, unit in units.items()}
        channels: dict[str, NDArray[Any]] = {SCAN: np.full(len(ticks), index, np.int32)}
        rate = start = None
        if ticks.any():  # A map whose times were never set has them all at zero.
            channels |= {"time": to_seconds(ticks), TICKS: ticks}
            rate = rate_of(to_seconds(ticks - ticks[0]), resolution=1 / TICKS_PER_SECOND)
            start = float(channels["time"][0])
        side = FrameChannels(ticks)
        for key, value in others.items():
            side.add(key, None if key in self._rivals else value)
        self._note_left_out(side.left_out)
        channels |= side.channels
        meta = {"channel_units": side.units} if side.units else {}
        is_mixed = len(set(units.values())) > 1
        stream = Stream(
            detectors=len(data),
            dtype=data.dtype.name,
            name=self.signal,
            names=names,
            rate=self._rate or rate,
            start=start,
            units="" if is_mixed else units[names[0]],
            channels={name: values.dtype.name for name, values in channels.items()},
            meta={**meta, "detector_units": units} if is_mixed else meta,
        )
        return Block(stream=stream, position=0, data=data, channels=channels)

    def _note_left_out(self, keys: Iterable[str]) -> None:
        if new := set(keys).difference(self.left_out, [self.signal]):
            self._leave_out(sorted(new))


def _choices(widths: dict[str, int]) -> str:
    return format_choices("--signal", {key: f"{widths[key]} detectors" for key in sorted(widths)})


def _decode(frame: Any, key: str) -> tuple[Any, str]:
    """A key's value, or None and the library's reason."""
    try:
        with silenced_log():
            return frame[key], ""
    except (RuntimeError, TypeError) as error:
        return None, str(error).split(" (in ")[0].partition("\n")[0] or "unknown"


def _may_be_signal(key: str, stored: dict[str, StoredObject]) -> bool:
    """A map, or something of any class that is named as data and outweighs its frame's maps."""
    if _housekeeping(key):
        return False
    largest = max((one.size for one in stored.values() if one.is_map), default=math.inf)
    return stored[key].is_map or (is_named_as_data(key) and stored[key].size > largest)


def _housekeeping(key: str) -> bool:
    return key in _READOUT_KEYS or is_housekeeping(key, in_memory(np.empty((0, 0))))


def _continues(stream: Stream, new: Stream) -> bool:
    if stream.rate and new.rate and not math.isclose(stream.rate, new.rate, rel_tol=SAME_RATE):
        return False
    return stream == replace(new, rate=stream.rate, start=stream.start)
