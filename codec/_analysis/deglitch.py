"""Takes out of a track what no noise model can follow: holes, spikes and jumps.

Holes (NaN, infinity, fill values, stuck readings) travel exactly, as patches, and a straight
line stands in for them. Spikes and jumps go into a baseline of whole units.
"""

import math
from typing import NamedTuple

import numpy as np

from .._dtypes import Array
from .._model.interleave import MAX_EXPONENT, MAX_JUMP, MAX_OFFSET, RMS_OVER_TYPICAL, TrackStats
from .._simd.jit import inline, kernel

# Noise of even a third of a count repeats a value this often in under one place in 10,000.
_STUCK_SAMPLES = 64
# By choice, in samples: a cosmic ray's pulse rises at once, and decays with the detector.
_LONGEST_SPIKE, _LONGEST_RISE = 64, 3
# Local medians take this many samples: enough for about 25% in σ, and few enough to sort.
_NEIGHBOURS = 23
# Fewer changes than this cannot tell a track's unit.
_FEWEST_CHANGES = 8
_MEDIAN_OVER_RMS = 0.6745  # of the size of a Gaussian


class GlitchLimits(NamedTuple):
    jump: float
    """A change of more than this many times the rms change is taken out."""
    repeats: float
    """If a larger share of the samples repeat their neighbour, there is no noise to model."""


class Deglitched(NamedTuple):
    """Arrays with a row for each track."""

    samples: Array  # in the track's unit, without holes and baseline
    holes: Array
    jumps: Array  # the baseline's changes
    usable: Array
    exponents: Array
    offsets: Array
    smallest_change: Array


def needs_deglitching(scan: TrackStats, length: int, tolerance: GlitchLimits) -> Array:
    typical = scan.typical_change
    sound = (
        (scan.peak < 2.0**24)
        & (scan.largest_change < typical * (RMS_OVER_TYPICAL * tolerance.jump))
        & (scan.calmest_block > 0)
        & (scan.repeats < min(tolerance.repeats * length, length - _FEWEST_CHANGES))
        # Otherwise the few samples that chose the unit were not like the others.
        & (typical > 1 / 16)
        & (typical < 16)
    )
    result: Array = ~sound
    return result


def deglitch(tracks: Array, tolerance: GlitchLimits) -> Deglitched:
    count = len(tracks)
    result = Deglitched(
        samples=tracks.astype(np.float64, order="C"),
        holes=np.zeros(tracks.shape, bool),
        jumps=np.zeros(tracks.shape, np.int64),
        usable=np.zeros(count, bool),
        exponents=np.zeros(count, np.int64),
        offsets=np.zeros(count, np.int64),
        smallest_change=np.zeros(count),
    )
    _deglitch(result, tolerance, np.empty(_NEIGHBOURS))
    return result


@inline
def _median(values: Array, count: int) -> float:
    for end in range(1, count):
        value, place = values[end], end
        while place and values[place - 1] > value:
            values[place] = values[place - 1]
            place -= 1
        values[place] = value
    return float(values[count // 2]) if count else 0.0


@inline
def _mark_holes(x: Array, holes: Array) -> None:
    start = 0
    for t in range(1, len(x) + 1):
        if t == len(x) or x[t] != x[start]:
            if t - start >= _STUCK_SAMPLES or not abs(x[start]) < np.inf:
                for hole in range(start, t):
                    holes[hole] = True
            start = t


@inline
def _changes(x: Array, holes: Array, most_repeats: float) -> tuple[float, float]:
    """The log2 of the typical change, or NaN if there is no noise, and the smallest change."""
    logs = changes = pairs = 0
    smallest = np.inf
    for t in range(1, len(x)):
        if not (holes[t] or holes[t - 1]):
            change = abs(x[t] - x[t - 1])
            pairs += 1
            changes += change > 0
            # A float64's top 22 bits are 1024 × (log2 + 1023), to within 0.09.
            logs += int(np.float64(change).view(np.int64)) >> 42
            smallest = min(smallest, change if change > 0 else np.inf)
    if changes < max(_FEWEST_CHANGES, (1 - most_repeats) * pairs):
        return np.nan, 0.0
    return logs / changes / 1024 - 1023, smallest if changes < pairs else 0.0


@inline
def _level(x: Array, holes: Array, scratch: Array) -> float:
    """The median of a few samples from all along the track."""
    count = t = 0
    while t < len(x) and count < len(scratch):
        if holes[t]:
            t += 1
        else:
            scratch[count] = x[t]
            count += 1
            t += max(1, len(x) // len(scratch))
    return _median(scratch, count)


@inline
def _rms_change(x: Array, start: int, stop: int, scratch: Array) -> float:
    start, stop = max(start, 1), min(stop, len(x))
    for t in range(start, stop):
        scratch[t - start] = abs(x[t] - x[t - 1])
    # Too few changes, at a track's end, might all belong to the spike itself.
    return _median(scratch, stop - start) / _MEDIAN_OVER_RMS if stop - start > 4 else 0.0


@inline
def _local_level(x: Array, start: int, stop: int, scratch: Array) -> float:
    start, stop = max(start, 0), min(stop, len(x))
    for t in range(start, stop):
        scratch[t - start] = x[t]
    return _median(scratch, stop - start)


@inline
def _find_jumps(x: Array, jumps: Array, rms: float, threshold: float, scratch: Array) -> None:
    t = 1
    while t < len(x):
        change = abs(x[t] - x[t - 1])
        if change > threshold * rms:
            before = _rms_change(x, t - _NEIGHBOURS, t, scratch)
            local = max(rms, before, _rms_change(x, t + 1, t + 1 + _NEIGHBOURS, scratch))
            if change > threshold * local:
                t = _take_out(x, jumps, t, 3 * local, scratch)
        t += 1


@inline
def _take_out(x: Array, jumps: Array, noticed: int, noise: float, scratch: Array) -> int:
    """Move a jump into `jumps`, or the whole spike if the track comes back. Returns its end."""
    # The first samples of a spike may have risen too gently to be noticed.
    start, calm = noticed, _local_level(x, noticed - 2 * _LONGEST_RISE - 1, noticed, scratch)
    while start > max(noticed - _LONGEST_RISE, 1) and abs(x[start - 1] - calm) > noise:
        start -= 1
    level = x[start - 1]
    for stop in range(max(start + 1, noticed), min(start + _LONGEST_SPIKE, len(x))):
        left = x[stop] - level
        if abs(left) < noise:
            for t in range(start, stop):
                height = round(x[t] - level - left * (t - start + 1) / (stop - start + 1))
                x[t] -= height
                jumps[t] += height
                jumps[t + 1] -= height
            return stop
    change, after = x[noticed] - level, _local_level(x, noticed, noticed + _NEIGHBOURS, scratch)
    lasting = after - _local_level(x, start - _NEIGHBOURS, start, scratch)
    # On white noise the medians tell the height better; on a drift they do not.
    height = round(lasting if abs(lasting - change) < noise else change)
    jumps[noticed] += height
    for t in range(noticed, len(x)):
        x[t] -= height
    return noticed


@inline
def _bridge(x: Array, holes: Array) -> None:
    last = -1
    for t in range(len(x) + 1):
        if t == len(x) or not holes[t]:
            if t > last + 1 and (last >= 0 or t < len(x)):
                left, right = x[last if last >= 0 else t], x[t if t < len(x) else last]
                for hole in range(last + 1, t):
                    x[hole] = left + (right - left) * (hole - last) / (t - last)
            last = t


@kernel
def bridge_holes(samples: Array, holes: Array) -> None:
    for track in range(len(samples)):
        _bridge(samples[track], holes[track])


@kernel
def _deglitch(tracks: Deglitched, tolerance: GlitchLimits, scratch: Array) -> None:
    for track in range(len(tracks.samples)):
        x, holes, jumps = tracks.samples[track], tracks.holes[track], tracks.jumps[track]
        _mark_holes(x, holes)
        typical, smallest = _changes(x, holes, tolerance.repeats)
        if not abs(typical) < MAX_EXPONENT:
            continue
        exponent = math.floor(typical)
        factor = math.ldexp(1.0, -exponent)
        offset = np.rint(_level(x, holes, scratch) * factor)
        if not abs(offset) < MAX_OFFSET / 2:
            continue
        held = np.nan
        for t in range(len(x)):
            sample = x[t] * factor - offset
            holes[t] |= not abs(sample) < MAX_JUMP / 8
            held = x[t] = held if holes[t] else sample
        # Leading holes are NaN here, which is never a jump.
        rms = RMS_OVER_TYPICAL * 2 ** (typical - exponent)
        _find_jumps(x, jumps, rms, tolerance.jump, scratch)
        centre = np.rint(_level(x, holes, scratch))
        for t in range(len(x)):
            x[t] -= centre
        _bridge(x, holes)
        tracks.usable[track] = not math.isnan(held)
        tracks.exponents[track], tracks.offsets[track] = exponent, int(offset) + int(centre)
        tracks.smallest_change[track] = smallest * factor
