"""Where a stream's samples do not follow on from one another: gaps, overlaps and new runs."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from ...codec import Stream
from .times import Times, format_time

# Rates within this fraction count as equal. It is a generous allowance, not a measurement, for
# rates that are estimated from the times of short scans.
SAME_RATE = 0.01
_LISTED = 10
# A step that is off by more sample periods than this is a break. Over a half, so that it rounds to
# at least one whole sample.
_TOLERANCE = 0.6
# A step of more sample periods, near an int64's limit, is a corrupt time and not a break.
_MOST_PERIODS = 1e18


@dataclass(frozen=True)
class Break:
    """`sample` is the first stored sample after the break, and `time` is its time."""

    kind: str
    sample: int
    time: float | None
    seconds: float | None
    samples: int | None

    def __str__(self) -> str:
        sizes = [f"{self.samples:,} samples"] if self.samples else []
        sizes += [f"{self.seconds:.6g} s"] if self.seconds else []
        size = f" of {' or '.join(sizes)}" if sizes else ""
        when = "" if self.time is None else f" ({format_time(self.time)})"
        return f"{self.kind}{size} before sample {self.sample}{when}"


@dataclass
class Timeline:
    """Follows a stream from block to block, and collects its breaks."""

    breaks: list[Break] = field(default_factory=list)
    samples: int = 0
    start: float | None = None
    """The time of the first sample."""
    last: float | None = None
    """The time of the latest sample."""
    _stream: Stream | None = None
    _position: int = 0

    def add(self, stream: Stream, position: int, samples: int, times: Times | None) -> list[Break]:
        """Take the next stretch of samples. Returns the breaks before and inside it."""
        first = _finite(times, 0)
        found = [self._break_before(stream, position, first, _tolerance(times, stream.rate))]
        if times is not None and stream.rate and "time" in stream.channels:
            found += self._breaks_inside(times, stream.rate)
        self.start = first if not self.samples else self.start
        self.samples += samples
        self._stream, self._position, self.last = stream, position + samples, _finite(times, -1)
        new = list(filter(None, found))
        self.breaks += new
        return new

    def notices(self) -> list[str]:
        more = len(self.breaks) - _LISTED
        listed = list(map(str, self.breaks[:_LISTED]))
        return [*listed, f"{more} more gaps, overlaps or new runs"] if more > 0 else listed

    def _break_before(
        self, stream: Stream, position: int, first: float | None, tolerance: float
    ) -> Break | None:
        if self._stream is None:
            return None
        same = same_run(stream, self._stream)
        missing = position - self._position if same else 0
        if not missing and first is not None and self.last is not None and self._stream.rate:
            periods = (first - self.last) * self._stream.rate - 1
            missing = round(periods) if tolerance < abs(periods) < _MOST_PERIODS else 0
        if missing:
            return _break(missing, self.samples, first, self._stream.rate)
        if same:
            return None
        return Break("new run", sample=self.samples, time=first, seconds=None, samples=None)

    def _breaks_inside(self, times: Times, rate: float) -> list[Break]:
        with np.errstate(all="ignore"):
            periods = np.diff(times) * rate - 1
        jumps = np.flatnonzero(
            (np.abs(periods) > _tolerance(times, rate)) & (np.abs(periods) < _MOST_PERIODS)
        )
        return [
            _break(round(periods[at]), self.samples + int(at) + 1, float(times[at + 1]), rate)
            for at in jumps
        ]


class ScanJoiner:
    """Puts scans on one stream for as long as they match it and follow one another."""

    def __init__(self) -> None:
        self._stream: Stream | None = None
        self._position = 0
        self._last: float | None = None

    def place(self, own: Stream, samples: int, last: float | None) -> tuple[Stream, int]:
        """The stream and position of the next scan.

        own: describes the scan alone, from its own start.
        last: the time of its last sample, if it has times.
        """
        stream, periods = self._stream, 1.0
        if last is None and own.start is not None and own.rate:
            last = own.start + (samples - 1) / own.rate
        if stream and own.start is not None and self._last is not None:
            periods = (own.start - self._last) * (stream.rate or 0)
        # A late scan leaves a gap. One that overlaps the last begins a new stream.
        if stream and _continues(stream, own) and 0.5 < periods < _MOST_PERIODS:
            position = self._position + round(periods) - 1
        else:
            stream, position = own, 0
        self._stream, self._position, self._last = stream, position + samples, last
        return stream, position


def _continues(stream: Stream, new: Stream) -> bool:
    if stream.rate and new.rate and not math.isclose(stream.rate, new.rate, rel_tol=SAME_RATE):
        return False
    return stream == replace(new, rate=stream.rate, start=stream.start)


def reach_of(ranges: Iterable[tuple[int, int]], start: int) -> int:
    """How far these ranges of positions cover from `start` on, without a hole."""
    for first, stop in sorted(ranges):
        if first <= start < stop:
            start = stop
    return start


def same_run(one: Stream, other: Stream) -> bool:
    """Whether positions count from one origin. What survives of a damaged span keeps its run."""
    if one.run:
        return (one.run, one.start, one.rate) == (other.run, other.start, other.rate)
    return one.id == other.id


def _break(missing: int, sample: int, time: float | None, rate: float | None) -> Break:
    seconds = abs(missing) / rate if rate else None
    kind = "gap" if missing > 0 else "overlap"
    return Break(kind, sample=sample, time=time, seconds=seconds, samples=abs(missing))


def _tolerance(times: Times | None, rate: float | None) -> float:
    """The error in a time step, in sample periods, beyond which it is a break.

    A coarse or jittery clock must not be read as a gap at each tick. So if 5% of at least 100 steps
    are off, the tolerance grows to twice their 99th percentile. These figures are rules of thumb.
    """
    if times is None or not rate or len(times) < 100:
        return _TOLERANCE
    with np.errstate(all="ignore"):
        errors = np.abs(np.diff(times) * rate - 1)
    errors = errors[np.isfinite(errors)]
    if not errors.size or np.mean(errors > _TOLERANCE) < 0.05:
        return _TOLERANCE
    return 2 * float(np.quantile(errors, 0.99))


def _finite(times: Times | None, index: int) -> float | None:
    return float(times[index]) if times is not None and np.isfinite(times[index]) else None
