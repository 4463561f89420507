"""Turns the lossless tracks that lie on a grid into counts, and checks the way back bit for bit."""

from typing import Any

import numpy as np

from ..._dtypes import Array
from ..._model.golomb import NO_EVENTS
from ..._payload.grids import (
    DIVIDES,
    MAX_CORRECTION,
    MAX_COUNT,
    MAX_STEP,
    ON_GRID,
    SPLIT,
    Grids,
    can_have_grids,
    count_ranks,
    grid_values,
)
from .choose_cells import choose_cells
from .fit_grid import fit_grids

# A shorter track cannot repay the terms of its grid.
_SHORTEST_TRACK = 32
# A frame of floats is searched only if one of this many tracks has a grid, since few frames do.
_TRIAL_TRACKS = 8
# An integer step is the median of three common divisors, so that one stray cannot hide it. The
# samples of a group share a factor by chance in one track of 2,000.
_GROUPS, _GROUP_SAMPLES = 3, 12
# Rough costs in bits: a track's terms, a patch's place, and a correction's place and sign.
_TERMS_BITS, _PATCH_BITS, _CORRECTION_BITS = 160, 12, 4
_FLOAT32_INTEGERS = 1 << 24


def find_grids(tracks: Array) -> tuple[Grids, Array] | None:
    """The grids, and the tracks for the frame's body. None if no track gains by one."""
    if tracks.shape[1] < _SHORTEST_TRACK or not can_have_grids(tracks.dtype):
        return None
    found = _float_grids(tracks) if tracks.dtype.kind == "f" else _integer_grids(tracks)
    if not found:
        return None
    grids, counts = found
    grids.restore(counts, restored := np.empty(tracks.shape, tracks.dtype))
    places = np.flatnonzero(_patterns(restored) != _patterns(tracks))
    if len(places):
        values = tracks[np.divmod(places, tracks.shape[1])]
        firsts = _run_starts(places, values)
        patches = np.array([places[firsts], np.diff(firsts, append=len(places))])
        grids = grids._replace(patches=patches, patch_values=values[firsts])
    return grids, counts


def _patterns(values: Array) -> Array:
    return values.view(f"i{values.itemsize}")


def _run_starts(places: Array, values: Array) -> Array:
    """Where each run of one bit pattern starts, among these rising places."""
    starts = np.diff(places, prepend=-2) > 1
    starts[1:] |= _patterns(values)[1:] != _patterns(values)[:-1]
    return np.flatnonzero(starts)


def _patch_bits(track: Array, wrong: Array) -> int:
    places = np.flatnonzero(wrong)
    runs = len(_run_starts(places, track[places])) if len(places) else 0
    return runs * (8 * track.itemsize + _PATCH_BITS)


def _integer_grids(tracks: Array) -> tuple[Grids, Array] | None:
    count, length = tracks.shape
    times = np.linspace(0, length - 1, _GROUPS * _GROUP_SAMPLES).astype(int)
    groups = tracks[:, times.reshape(-1, _GROUPS).T].astype(np.int64)
    divisors = np.gcd.reduce(groups[:, :, 1:] - groups[:, :, :1], axis=2)
    divisors.sort(axis=1)
    # A group of equal samples has the divisor 0, and says nothing.
    steps = np.where(divisors[:, 1] > 0, divisors[:, 1], divisors[:, 2])
    most = min(MAX_STEP, np.iinfo(tracks.dtype).max)
    terms = np.zeros((2, count), np.int64)
    if not len(chosen := np.flatnonzero((steps > 1) & (steps <= most))):
        return None
    counts = tracks.copy()
    for index in chosen.tolist():
        track, step = tracks[index], int(steps[index])
        quotients = track // step
        remainders = track - quotients * step
        remainder = int(np.sort(remainders[times])[len(times) // 2])
        cost = _patch_bits(track, remainders != remainder)
        if cost > length:
            # The groups may have shared a factor by chance.
            exact = int(np.gcd.reduce(remainders.astype(np.int64) - remainder, initial=step))
            if exact > 1:
                step, remainder, cost, quotients = exact, remainder % exact, 0, track // exact
        if cost + _TERMS_BITS < length * np.log2(step):
            counts[index], terms[:, index] = quotients, (step, remainder)
    grids = Grids(ON_GRID * (terms[0] > 0), terms, NO_EVENTS, b"", NO_EVENTS, tracks[0, :0])
    return (grids, counts) if terms.any() else None


def _float_grids(tracks: Array) -> tuple[Grids, Array] | None:
    count, length = tracks.shape
    # An odd stride, since rows often alternate between two kinds.
    trial = tracks[:: count // _TRIAL_TRACKS | 1]
    if len(trial) == count or fit_grids(trial)[0].any():
        forms, terms, savings = fit_grids(tracks)
    else:
        forms, terms, savings = np.zeros(count, np.int64), np.zeros((3, count)), np.zeros(count)
    counts, corrections = np.zeros(tracks.shape, np.int32), [NO_EVENTS]
    for index in np.flatnonzero(forms).tolist():
        own, (ranks, changes), cost = _to_counts(tracks[index], int(forms[index]), terms[:, index])
        # With most samples corrected it is a smooth curve, which prediction serves better.
        if cost + _TERMS_BITS < length * savings[index] and 4 * len(ranks) < 3 * length:
            counts[index] = own
            corrections.append(np.array([index * length + ranks, changes]))
        else:
            forms[index] = 0
    low_bits = []
    for index, cells in choose_cells(tracks, forms == 0).items():
        counts[index] = _in_range(cells.counts(tracks[index]), tracks.dtype)
        forms[index], terms[:, index] = SPLIT, cells
        low_bits.append(cells.low_bits(tracks[index], counts[index]))
    if not forms.any():
        return None
    # A dead track becomes the count 0 and one patch, so that the body can still be integers.
    others = np.flatnonzero(forms == 0)
    if (_patterns(tracks[others]) == _patterns(tracks[others, :1])).all():
        forms[others], terms[:, others] = ON_GRID, [[0], [1], [0]]
    else:
        counts = np.where(forms[:, None] > 0, counts.astype(tracks.dtype), tracks)
    grids = Grids(
        forms, terms, np.hstack(corrections), b"".join(low_bits), NO_EVENTS, tracks[0, :0]
    )
    return grids, counts


def _in_range(counts: Array, source: np.dtype[Any]) -> Array:
    """As int32. What has no count repeats the one before, and will be patched."""
    known = np.abs(counts) <= (_FLOAT32_INTEGERS if source == np.float32 else MAX_COUNT)
    if not known.all():
        latest = np.maximum.accumulate(np.where(known, np.arange(len(counts)), known.argmax()))
        counts = np.where(known[latest], counts[latest], 0)
    return counts.astype(np.int32)


def _to_counts(track: Array, form: int, terms: Array) -> tuple[Array, Array, float]:
    """A track's counts, its corrections, and about how many bits those and its patches take."""
    zero, gain, offset = terms
    step = 1 / gain if form & DIVIDES else gain
    counts = np.rint((track.astype(np.float64) - offset) / step - zero)
    # A 0 that is not on the grid is a fill value, and its count would be a spike.
    if (zeros := track == 0).any() and grid_values(counts[zeros][:1], form, terms).any():
        counts[zeros] = np.nan
    counts = _in_range(counts, track.dtype)
    values = grid_values(counts, form, terms)
    wrong = _patterns(values.astype(track.dtype)) != _patterns(track)
    if not wrong.any():
        return counts, NO_EVENTS, 0

    ranks, wanted = count_ranks(counts), track.astype(values.dtype)
    changes = _patterns(wanted).astype(np.int64) - _patterns(values)
    near = (np.abs(values - track) < abs(step) / 4) & (wanted == track)
    near &= (np.signbit(wanted) == np.signbit(values)) & (np.abs(changes) <= MAX_CORRECTION)
    by_rank = np.zeros(len(track), np.int64)
    by_rank[ranks[near]] = changes[near]
    # A stray must not spoil the samples that share its count.
    by_rank[ranks[~wrong]] = 0
    corrected = np.flatnonzero(by_rank)
    cost = (np.log2(np.abs(by_rank[corrected])) + _CORRECTION_BITS).sum()
    cost += _patch_bits(track, wrong & ~(near & (changes == by_rank[ranks])))
    return counts, np.array([corrected, by_rank[corrected]]), cost
