"""A time for each sample, from a clock that is read less often or that steps less often.

A clock's values are called ticks here. The thresholds are rules of thumb.
"""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from ..._common.gaps import SAME_RATE
from ..._common.times import Times, shortest

ReadTimes = Callable[[int, int], Times]

_SCAN_TICKS = 1 << 18
_STEPS_IN_A_LINE = 256  # Enough to average over, and few enough to follow a drifting rate.


@dataclass(frozen=True)
class SampleTimes:
    read: ReadTimes
    rate: float | None


def repeats(ticks: Times) -> bool:
    """Whether a clock steps less often than it is read, as one of whole seconds does."""
    return len(ticks) > 1 and bool(np.mean(np.diff(ticks) == 0) >= 0.2)


def between_ticks(
    read: ReadTimes, head: Times, length: int, ratio: Fraction, stated: float | None
) -> SampleTimes | None:
    """Space `ratio` samples evenly from each tick to the next, unless a gap lies between them."""
    steps = np.diff(head)
    steps = steps[steps > 0]
    if not steps.size and not stated:
        return None
    if steps.size:
        usual = float(np.quantile(steps, 0.5, method="lower"))
        jitter = 5 * float(np.quantile(np.abs(steps - usual), 0.7, method="lower"))
        tolerance = min(max(jitter, 0.5 * usual / ratio), 0.5 * usual)
        regular = steps[np.abs(steps - usual) <= tolerance]
        error = np.spacing(np.nanmax(np.abs(head))) / regular.sum()
        rate = shortest(ratio / float(regular.mean()), float(error))
    # Blocks that take less time than lies between their stamps have dead time after them.
    if stated and (not steps.size or 0.5 < rate / stated < 1 - SAME_RATE):
        rate, tolerance = stated, 0.5 / stated
    period = ratio / rate

    def times(start: int, stop: int) -> Times:
        whole, part = np.divmod(np.arange(start, stop) * ratio.denominator, ratio.numerator)
        if start == stop or not length:
            return np.full(stop - start, np.nan)
        tick = np.minimum(whole, length - 1)
        ticks = read(int(tick[0]), min(int(tick[-1]) + 2, length))
        steps = np.diff(ticks, append=np.nan)
        steps = np.where(np.abs(steps - period) <= tolerance, steps, period)
        beyond, at = whole - tick + part / ratio.numerator, tick - tick[0]
        return np.asarray(ticks[at] + beyond * steps[at])

    return SampleTimes(times, rate)


def between_steps(
    read: ReadTimes, length: int, ratio: Fraction, stated: float | None
) -> SampleTimes | None:
    """Fit lines to the moments at which a clock steps. A step at the wrong moment is a gap."""
    edges, values = _steps(read, length)
    counts, seconds = np.diff(edges), np.diff(values)
    # The first value was already showing, so it does not tell when the clock stepped.
    periods = (seconds / counts)[1:]
    periods = periods[periods > 0]
    if len(edges) > 1 and periods.size:
        period = float(np.quantile(periods, 0.5, method="lower"))
    elif len(edges) > 1 and stated:
        period = ratio / stated
    else:
        return None
    regular = np.zeros(len(counts), bool)
    for _ in range(2 if periods.size else 0):
        # A step is seen up to a tick late, so one missing tick cannot be told. More is jitter.
        errors = np.abs(seconds / period - counts)[1:]
        typical, large = np.quantile(errors, [0.5, 0.9], method="lower")
        regular[1:] = (errors <= max(1.5, 5 * typical * (large > 1.01))) & (seconds[1:] > 0)
        if regular.any():
            period = float(seconds[regular].sum() / counts[regular].sum())
    runs = np.split(np.arange(len(edges)), np.flatnonzero(~regular) + 1)
    rate = float(ratio / period)
    if len(longest := max(runs, key=len)) > 1:
        period, scatter = _slope(edges[longest], values[longest])
        rate = shortest(ratio / period, 0.5 * scatter / float(np.ptp(values[longest])))
    agreed = stated if stated and abs(rate / stated - 1) < SAME_RATE else rate
    period = ratio / agreed

    lines: list[tuple[float, float, float]] = []  # The first tick, its time and the period.
    waiting = None
    for index, run in enumerate(runs):
        # A lone step ends a gap or begins the file: its ticks lead up to the next step.
        following = runs[index + 1] if index + 1 < len(runs) else run[:0]
        leads = len(following) > 1 or (index == 0 and len(runs) == 2)
        if len(run) == 1 and leads and _leads_up(counts, seconds, int(run[0]), period):
            waiting = edges[run[0]]
            continue
        fitted = _lines(edges[run], values[run], period)
        if waiting is not None:
            first, time, slope = fitted[0]
            fitted[0], waiting = (waiting, time - (first - waiting) * slope, slope), None
        lines += fitted
    firsts, origins, slopes = np.array(lines).T

    def times(start: int, stop: int) -> Times:
        ticks = np.arange(start, stop) * ratio.denominator / ratio.numerator
        line = np.maximum(np.searchsorted(firsts, ticks, side="right") - 1, 0)
        return np.asarray(origins[line] + (ticks - firsts[line]) * slopes[line])

    return SampleTimes(times, rate)


def _steps(read: ReadTimes, length: int) -> tuple[NDArray[np.intp], Times]:
    """Where each new value first shows, and the values."""
    edges, values, last = [], [], np.nan
    for start in range(0, length, _SCAN_TICKS):
        ticks = read(start, min(start + _SCAN_TICKS, length))
        known = np.flatnonzero(np.isfinite(ticks))
        new = known[np.diff(ticks[known], prepend=last) != 0]
        edges.append(new + start)
        values.append(ticks[new])
        last = ticks[known[-1]] if known.size else last
    return np.concatenate(edges), np.concatenate(values)


def _leads_up(counts: NDArray[np.intp], seconds: Times, at: int, period: float) -> bool:
    """Whether the clock goes on from a value by an ordinary step, with no gap between."""
    following = seconds[min(at + 1, len(seconds) - 1)]
    return bool(0 < seconds[at] < max(1.5 * following, (counts[at] + 1.5) * period))


def _slope(edges: NDArray[np.intp], values: Times) -> tuple[float, float]:
    """The least-squares period, and the spread in seconds that it leaves."""
    ticks, seconds = edges - edges.mean(), values - values[0]
    slope = float(ticks @ seconds / (ticks @ ticks))
    return slope, float(np.ptp(seconds - ticks * slope) + 2 * np.spacing(np.abs(values).max()))


def _lines(
    edges: NDArray[np.intp], values: Times, period: float
) -> list[tuple[float, float, float]]:
    """Lines that join up, through a run of regular steps."""
    lines: list[tuple[float, float, float]] = []
    for part in np.array_split(np.arange(len(edges)), -(-len(edges) // _STEPS_IN_A_LINE)):
        first, zero = edges[part[0]], values[part[0]]
        ticks, seconds, slope = edges[part] - first, values[part] - zero, period
        if np.ptp(seconds - ticks * period) > period:
            slope, _ = _slope(ticks, seconds)
        # No tick comes before the time that it shows: take the earliest line that obeys this,
        # unless jitter puts that over half a tick above the mean.
        late = seconds - ticks * slope
        time = zero + min(late.max(), late.mean() + slope / 2)
        if lines:
            before, then, _ = lines[-1]
            lines[-1] = (before, then, (time - then) / (first - before))
        lines.append((first, time, slope))
    return lines
