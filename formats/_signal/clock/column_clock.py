"""The clock that one time column gives a signal, and how good a clock it is."""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import partial

import numpy as np

from ....codec import InputError
from ..._common.datasets import Dataset, numeric_attr
from ..._common.gaps import SAME_RATE
from ..._common.read_options import ReadOptions
from ..._common.times import Times, rate_of
from .coarse_clocks import ReadTimes, between_steps, between_ticks, repeats
from .time_keywords import TimeKeywords
from .time_values import HEAD_VALUES, time_values
from .time_zero import NotAClockError


@dataclass(frozen=True)
class Clock:
    rate: float | None = None
    start: float | None = None
    """Unix seconds of the first sample."""
    read: Callable[[int, int], Times] | None = None
    """(start, stop) -> the Unix seconds of those samples, if the file has times of its own."""
    replaces: tuple[str, ...] = ()
    """The datasets that `read` says all of. Others travel as side channels, if they fit."""
    notices: tuple[str, ...] = ()


@dataclass(frozen=True)
class ColumnClock:
    name: str
    clock: Clock
    merit: tuple[float, ...]
    """Of two clocks, the one for which this is greater is the better."""


def column_clock(
    name: str,
    column: Dataset,
    header: TimeKeywords,
    samples: int,
    expected: float | None,
    options: ReadOptions,
) -> ColumnClock:
    """Raises NotAClockError. `expected` is the sample rate, if that is stated or given."""
    if column.fault and not options.time:
        raise NotAClockError(f"{name!r} cannot be read")
    length = column.shape[0]
    stated_ratio = _stated_ratio(column, header, samples)
    ratio = stated_ratio or Fraction(max(samples, 1), max(length, 1))
    values = time_values(name, column, header, expected and expected / ratio)
    head = values.read(0, min(length, HEAD_VALUES))
    if not options.time and not _advances(head, values.read(max(length - 1, 0), length)):
        raise NotAClockError(f"{name!r} does not advance")
    if stated_ratio is None:
        ratio = _guess_ratio(name, head, length, samples, expected, options)
    read: ReadTimes = values.read
    notices, rate = values.notices, rate_of(head, values.resolution)
    if rate and values.increment and abs(rate * values.increment - 1) < 1e-4:
        rate = 1 / values.increment
    stepped = between_steps(read, length, ratio, expected) if repeats(head) else None
    spaced = stepped
    if not stepped and (ratio != 1 or length < samples):
        spaced = None if repeats(head) else between_ticks(read, head, length, ratio, expected)
        if spaced is None:
            raise NotAClockError(f"{name!r} has too few different values")
    if spaced:
        read, rate = spaced.read, spaced.rate
    if stepped:
        notices.append(f"{name!r} repeats its values, so times are spaced evenly between its steps")
    elif repeats(head):
        notices.append(f"{name!r} steps too seldom to time each sample: give --rate")
    if ratio > 1:
        how = "has" if stated_ratio else "is taken to have"
        notices.append(
            f"{name!r} {how} a value for the first of every {float(ratio):.6g} samples: "
            "the others' times are interpolated"
        )
    # While a dirfile is being written, its clock may be a frame behind.
    covered = int(length * ratio + max(ratio, header.number("samplesperframe") or 0))
    if covered < samples:
        notices.append(f"{name!r} ends early, so the last {samples - covered} samples have no time")
        read = partial(_until, covered, read)
    notices += _unconverted(name, TimeKeywords(column.attrs), header)
    complete = values.complete and not stepped and ratio >= 1
    start = _start(read(0, min(samples, HEAD_VALUES)), expected or rate)
    merit = (
        stated_ratio is not None,
        "/" not in name,
        covered >= samples,
        values.absolute,
        not _wraps(head),
        not repeats(head),
        -max(float(ratio), 1.0),
        bool(rate and (not expected or abs(rate / expected - 1) < SAME_RATE)),
    )
    clock = Clock(rate, start, read, (name,) if complete else (), tuple(notices))
    return ColumnClock(name, clock, tuple(map(float, merit)))


def _stated_ratio(column: Dataset, header: TimeKeywords, samples: int) -> Fraction | None:
    """Samples to each of the column's values."""
    signal = header.number("samplesperframe")
    if signal and (own := numeric_attr(column.attrs, "samplesperframe")):
        return signal / Fraction(own)
    if column.shape[0] == samples:
        return Fraction(1)
    return signal if signal and column.shape[0] * signal == samples else None


def _guess_ratio(
    name: str, head: Times, length: int, samples: int, rate: float | None, options: ReadOptions
) -> Fraction:
    """A whole number that fits the lengths, and the rate if that is known."""
    # Two values may be the recording's two ends, and a subgroup's clock is its own.
    if 2 < length < samples and (options.time or "/" not in name):
        ticks = rate_of(head)
        ratio = rate / ticks if rate and ticks else samples / length
        whole = max(round(ratio), 1)
        spare = whole if rate and ticks else 1
        if abs(ratio / whole - 1) < 2 * SAME_RATE and abs(length * whole - samples) < spare:
            return Fraction(whole)
    problem = f"{name!r} has {length} values for {samples} samples"
    if options.time:
        raise InputError(f"{problem}: give --time a column with a value for each sample")
    raise NotAClockError(problem)


def _advances(head: Times, last: Times) -> bool:
    """Whether most changes are forwards, from value to value or, despite jitter, over many."""
    times = np.concatenate([head, last])
    times = times[np.isfinite(times)]
    if len(head) < 2:
        return bool(times.size) or not head.size
    for lag in (1, len(times) // 8 + 1):
        changes = times[lag:] - times[:-lag]
        if np.sum(changes > 0) > 3 * np.sum(changes < 0):
            return True
    return False


def _wraps(head: Times) -> bool:
    """Whether it falls back as a count of microseconds within the second does."""
    times = head[np.isfinite(head)]
    return bool(times.size and np.any(np.diff(times) < -0.5 * np.ptp(times)))


def _unconverted(name: str, own: TimeKeywords, header: TimeKeywords) -> list[str]:
    notices = []
    if name.lower().endswith("jd1") and not (own.text("tctyp") or header.text("timesys")):
        notices.append(f"the time scale of {name!r} is unknown, and is taken to be UTC")
    position = own.text("trpos") or header.text("trefpos") or header.text("timeref")
    if position.upper().startswith(("BAR", "HEL", "SOL")):
        notices.append(f"times stay those at {position}, and are not the telescope's")
    return notices


def _until(end: int, read: ReadTimes, start: int, stop: int) -> Times:
    return np.where(np.arange(start, stop) < end, read(start, stop), np.nan)


def _start(times: Times, rate: float | None) -> float | None:
    """The first time, counted back from the first that is known."""
    known = np.flatnonzero(np.isfinite(times))
    if not known.size or (known[0] and not rate):
        return None
    return float(times[known[0]] - known[0] / (rate or 1))
