"""Takes out of a track what no noise model can follow: holes, spikes, jumps and wraps.

Holes travel exactly, as patches, and a straight line stands in for them. They are NaN, infinity,
rails, fill values, and any value that repeats for longer than noise would. Other spikes, jumps and
the flicker of a wrapping phase go into a baseline of whole units.
"""

import math
from typing import NamedTuple

import numpy as np

from .._dtypes import Array
from .._model.interleave import MAX_EXPONENT, MAX_JUMP, MAX_OFFSET, RMS_OVER_TYPICAL, TrackStats
from .._simd.jit import inline, kernel

# Noise of even a third of a count repeats a value this often in under one place in 10,000.
_STUCK_SAMPLES = 64
# A shorter run of one value is a hole if noise would start it at under this share of the samples.
_CHANCE_RUN = 1e-6
# A grid is fine if the typical change is over this many counts. Only then can rails be told.
_FINE_GRID = 3
# With fewer flips, the search for single jumps copes with a wrap.
_FEWEST_FLIPS = 8
# By choice, in samples: a cosmic ray's pulse rises at once, and decays with the detector.
_LONGEST_SPIKE, _LONGEST_RISE = 64, 3
# Local medians take this many samples: enough for about 25% in σ, and few enough to sort.
_NEIGHBOURS = 23
# Fewer changes than this cannot tell a track's unit.
_FEWEST_CHANGES = 8
_MEDIAN_OVER_RMS = 0.6745  # of the size of a Gaussian


class GlitchLimits(NamedTuple):
    jump: Array
    """For each track: a change of more than this many times the rms change is taken out."""
    repeats: float
    """If a larger share of the samples repeat their neighbour, there is no noise to model."""
    short_runs: bool
    """Whether rails and short runs are holes. A lossless codec keeps them exact more cheaply."""
    lowest: float
    highest: float
    """The ends of the source's type."""


class Deglitched(NamedTuple):
    """Arrays with a row for each track."""

    samples: Array  # in the track's unit, without holes and baseline
    holes: Array
    flattened: Array  # inside a spike, whose noise went into the baseline with it
    jumps: Array  # the baseline's changes
    usable: Array
    exponents: Array
    offsets: Array
    smallest_change: Array


def deglitch(tracks: Array, limits: GlitchLimits) -> Deglitched:
    count = len(tracks)
    result = Deglitched(
        samples=tracks.astype(np.float64, order="C"),
        holes=np.zeros(tracks.shape, bool),
        flattened=np.zeros(tracks.shape, bool),
        jumps=np.zeros(tracks.shape, np.int64),
        usable=np.zeros(count, bool),
        exponents=np.zeros(count, np.int64),
        offsets=np.zeros(count, np.int64),
        smallest_change=np.zeros(count),
    )
    _deglitch(result, limits, np.empty(_NEIGHBOURS))
    return result


class _Changes(NamedTuple):
    """Of the sizes of the differences between neighbours that are not holes."""

    typical: float  # the geometric mean of those that are not 0
    smallest: float
    repeats: float  # the share that are 0
    others: int


@inline
def _shortest_stuck_run(typical: float, smallest: float, repeats: float) -> int:
    # On a fine grid the chance of a repeat follows from the grid, however many samples are stuck.
    chance = 0.3 * smallest / typical if typical > _FINE_GRID * smallest else 1.5 * repeats
    if not 0 < chance < 0.8:
        return _STUCK_SAMPLES
    return max(3, 1 + math.ceil(math.log(_CHANCE_RUN) / math.log(chance)))


@inline
def _is_rail(hits: float, shortest_run: int) -> bool:
    """Noise repeats its extreme value more readily than it repeats a neighbour."""
    return hits >= 2 * shortest_run - 2


@inline
def _is_stuck(scan: TrackStats, track: int, length: int, short_runs: bool) -> bool:
    run, hits = scan.longest_run[track], scan.extreme_hits[track]
    if run >= _STUCK_SAMPLES or not short_runs or max(run, hits) <= 2:
        return bool(run >= _STUCK_SAMPLES)
    typical, smallest = scan.typical_change[track], scan.smallest_change[track]
    shortest = _shortest_stuck_run(typical, smallest, scan.repeats[track] / length)
    return bool(run >= shortest or (typical > _FINE_GRID * smallest and _is_rail(hits, shortest)))


@inline
def needs_deglitching(scan: TrackStats, track: int, length: int, limits: GlitchLimits) -> bool:
    typical = scan.typical_change[track]
    return not (
        scan.peak[track] < 2.0**24
        and scan.largest_change[track] < typical * (RMS_OVER_TYPICAL * limits.jump[track])
        and scan.repeats[track] < min(limits.repeats * length, length - _FEWEST_CHANGES)
        # Otherwise the few samples that chose the unit were not like the others.
        and 1 / 16 < typical < 16
        and not _is_stuck(scan, track, length, limits.short_runs)
    )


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
def _mark_runs(x: Array, holes: Array, shortest: int) -> None:
    start = 0
    for t in range(1, len(x) + 1):
        if t == len(x) or x[t] != x[start]:
            if t - start >= shortest or not abs(x[start]) < np.inf:
                for hole in range(start, t):
                    holes[hole] = True
            start = t


@inline
def _mark_rails(x: Array, holes: Array, shortest_run: int, limits: GlitchLimits) -> None:
    """An extreme that the track sticks at is a rail or a fill value, even for a single sample."""
    for sign, end in ((-1.0, limits.lowest), (1.0, limits.highest)):
        extreme, hits, stuck = -np.inf, 0, False
        for t in range(len(x)):
            if extreme < sign * x[t] < np.inf:
                extreme, hits, stuck = sign * x[t], 0, False
            if sign * x[t] == extreme:
                hits, stuck = hits + 1, stuck or holes[t]
        if stuck or _is_rail(hits, shortest_run) or sign * extreme == end:
            for t in range(len(x)):
                holes[t] |= sign * x[t] == extreme


@inline
def _changes(x: Array, holes: Array, below: float) -> _Changes:
    logs = count = pairs = 0
    smallest = np.inf
    for t in range(1, len(x)):
        change = abs(x[t] - x[t - 1])
        if not (holes[t] or holes[t - 1] or change > below):
            pairs += 1
            count += change > 0
            # A float64's top 22 bits are 1024 × (log2 + 1023), to within 0.09.
            logs += int(np.float64(change).view(np.int64)) >> 42
            smallest = min(smallest, change if change > 0 else np.inf)
    return _Changes(2 ** (logs / count / 1024 - 1023), smallest, 1 - count / pairs, count)


@inline
def _flip_size(x: Array, holes: Array) -> float:
    """The size of the flips of a track that flickers between two levels far apart. Else inf."""
    largest, last = 0.0, np.nan
    for t in range(len(x)):
        if not holes[t]:
            largest, last = abs(x[t] - last) if abs(x[t] - last) > largest else largest, x[t]
    total, flips, middling, last = 0.0, 0, 0, np.nan
    for t in range(len(x)):
        if not holes[t]:
            share, last = abs(x[t] - last) / largest, x[t]
            total, flips = (total + share, flips + 1) if share > 0.6 else (total, flips)
            middling += 0.2 < share <= 0.6
    return largest * (total / flips) if flips >= max(_FEWEST_FLIPS, 16 * middling) else np.inf


@inline
def _take_out_flips(x: Array, jumps: Array, size: int) -> None:
    """All with one height: a wrap has no other, and equal heights cost few bits."""
    baseline, last = 0, np.nan
    for t in range(len(x)):
        change, last = x[t] - last, x[t]
        if abs(change) > size / 2:
            jumps[t] = size if change > 0 else -size
            baseline += jumps[t]
        x[t] -= baseline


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
def _find_jumps(
    tracks: Deglitched, track: int, rms: float, threshold: float, scratch: Array
) -> None:
    x, t = tracks.samples[track], 1
    while t < len(x):
        change = abs(x[t] - x[t - 1])
        if change > threshold * rms:
            before = _rms_change(x, t - _NEIGHBOURS, t, scratch)
            local = max(rms, before, _rms_change(x, t + 1, t + 1 + _NEIGHBOURS, scratch))
            if change > threshold * local:
                t = _take_out(tracks, track, t, 3 * local, scratch)
        t += 1


@inline
def _take_out(tracks: Deglitched, track: int, noticed: int, noise: float, scratch: Array) -> int:
    """Move a jump into `jumps`, or the whole spike if the track comes back. Returns its end."""
    x, jumps = tracks.samples[track], tracks.jumps[track]
    # The first samples of a spike may have risen too gently to be noticed.
    start, calm = noticed, _local_level(x, noticed - 2 * _LONGEST_RISE - 1, noticed, scratch)
    while start > max(noticed - _LONGEST_RISE, 1) and abs(x[start - 1] - calm) > noise:
        start -= 1
    level = x[start - 1]
    for stop in range(max(start + 1, noticed), min(start + _LONGEST_SPIKE, len(x))):
        left = x[stop] - level
        if abs(left) < noise:
            # A spike of one value may be a fill value, and a patch costs no more than two jumps.
            flat = True
            for t in range(noticed, stop):
                flat &= x[t] == x[noticed]
            for t in range(noticed if flat else start, stop):
                height = round(x[t] - level - left * (t - start + 1) / (stop - start + 1))
                x[t] -= height
                if flat:
                    tracks.holes[track, t] = True
                else:
                    tracks.flattened[track, t] = True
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
def _deglitch(tracks: Deglitched, limits: GlitchLimits, scratch: Array) -> None:
    for track in range(len(tracks.samples)):
        x, holes, threshold = tracks.samples[track], tracks.holes[track], limits.jump[track]
        _mark_runs(x, holes, _STUCK_SAMPLES)
        if limits.short_runs:
            typical, smallest, repeats, _ = _changes(x, holes, np.inf)
            shortest = _shortest_stuck_run(typical, smallest, repeats)
            _mark_runs(x, holes, shortest)
            if typical > _FINE_GRID * smallest:
                _mark_rails(x, holes, shortest, limits)
        flip = _flip_size(x, holes)
        typical, smallest, repeats, count = _changes(x, holes, flip / 2)
        if flip < np.inf and not flip > threshold * RMS_OVER_TYPICAL * typical:
            flip = np.inf
            typical, smallest, repeats, count = _changes(x, holes, flip)
        noisy = count >= _FEWEST_CHANGES and repeats <= limits.repeats
        if not (noisy and 2.0**-MAX_EXPONENT < typical < 2.0**MAX_EXPONENT):
            continue
        # Flips are rounded to whole units, so theirs is finer; but no finer than the data's grid.
        exponent = math.frexp(typical if flip == np.inf else max(typical / 4, smallest))[1] - 1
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
        if flip * factor < MAX_JUMP / 4:
            _take_out_flips(x, tracks.jumps[track], round(flip * factor))
        _find_jumps(tracks, track, RMS_OVER_TYPICAL * typical * factor, threshold, scratch)
        centre = np.rint(_level(x, holes, scratch))
        for t in range(len(x)):
            x[t] -= centre
        _bridge(x, holes)
        tracks.usable[track] = not math.isnan(held)
        tracks.exponents[track], tracks.offsets[track] = exponent, int(offset) + int(centre)
        tracks.smallest_change[track] = smallest * factor if repeats else 0
