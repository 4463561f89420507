"""Trellis-coded quantisation: the nearest sequence of lattice points that a code allows.

A state allows only even or only odd points, so each costs one bit less, and Viterbi's search
wins back all but a quarter of what the doubled spacing would add to the squared error.
"""

import numpy as np

from .._dtypes import Array
from .._model.interleave import lane_array
from .._model.lpc import TrackModel, next_dither
from .._model.piecewise import SUBBLOCK, scale_at
from .._simd.jit import inline, kernel
from .._simd.load_store import PREFETCH_DISTANCE, load, local_vectors, prefetch, store
from .._simd.vector import (
    LANES,
    Lanes,
    any_lane,
    floats,
    halves,
    ints,
    maximum,
    minimum,
    rint,
    shift_unsigned,
    shorts,
    where,
)
from .._simd.workspace import Workspace

# Ungerboeck's 32-state code for one dimension has the parity checks 45 and 10, in octal.
_STATES, _ODD_FEEDBACK, _UPPER_FEEDBACK = 32, 0o45 >> 1, 0o10 >> 1
# The code repeats every four points, so dither over that span frees the error from the signal.
_DITHER_SPAN = 4
DISTORTION = 0.2522
"""The mean squared error in steps, as measured on uniform input."""
MAX_POINT = 1 << 24
# Path metrics are int16, which takes half the registers, with this many counts to a squared step.
# Five points that each err by at most 2 lead from any state to any other. So no metric is more than
# 20 above another, no path can make up for a handicap of 21, and 20 + 21 + 4 still fit.
_METRIC_SCALE, _HANDICAP = 512, 21
# One vector holds the metrics of an even state and of the odd one after it.
_PAIRS = _STATES // 2

_TARGETS = Workspace()
_POINTS = Workspace()


def choose_points(lanes: Array, model: TrackModel) -> Array:
    """The lattice point for each sample. Tracks without dither are simply rounded."""
    points = lane_array(_POINTS, len(model.coded), model.length, np.int32)
    _search(lanes, model, _TARGETS.array(lanes.shape[1:]), points)
    return points


@inline
def trellis_dither(seed: Lanes, on_trellis: Lanes) -> tuple[Lanes, Lanes]:
    """The next seed, and the dither in steps. Search, encoder and decoder must draw alike."""
    seed, uniform = next_dither(seed)
    return seed, where(on_trellis, uniform * _DITHER_SPAN, 0)


@inline
def next_state(state: Lanes, point: Lanes) -> Lanes:
    """A point's parity equals that of the state in which it is chosen."""
    return (state >> 1) ^ ((point & 1) * _ODD_FEEDBACK) ^ ((point & 2) * (_UPPER_FEEDBACK // 2))


@inline
def _nearest(target: Lanes, subset: Lanes) -> Lanes:
    """The nearest point that is `subset` modulo 4."""
    return rint((target - subset) * 0.25) * 4 + subset


@inline
def _squared(miss: Lanes) -> Lanes:
    return ints(miss * miss * _METRIC_SCALE)


@inline
def _measure_misses(targets: Array, lower: Array, upper: Array) -> None:
    """For each target, the squared errors of the lower and the upper point, even and odd."""
    for t in range(len(targets)):
        target = load(targets, t)
        even, odd = (
            abs(_nearest(target, floats(0)) - target),
            abs(_nearest(target, floats(1)) - target),
        )
        store(lower, t, shorts(_squared(even), _squared(odd)))
        store(upper, t, shorts(_squared(2 - even), _squared(2 - odd)))


@inline
def _better(old: Array, pair: int, lower: Lanes, upper: Lanes) -> tuple[Lanes, Lanes]:
    """The metrics of the two states that a pair leads to, and its bit if by an upper point.

    Two states lead to each, one by the lower point and one by the upper. By the lower, the even
    state of pair p leads to state p, and the odd one to p ^ _ODD_FEEDBACK.
    """
    by_lower, by_upper = load(old, pair) + lower, load(old, pair ^ _UPPER_FEEDBACK) + upper
    choice = shift_unsigned((by_upper - by_lower) & -(1 << 15), 15 - pair)
    return minimum(by_upper, by_lower), choice


@inline
def _advance(old: Array, new: Array, lower: Lanes, upper: Lanes) -> Lanes:
    """Add one sample's errors. Returns the choices: the even states', then the odd ones'."""
    # Only differences count, so the metrics are kept near that of state 0.
    origin, chosen = halves(load(old, 0))[0], shorts(ints(0), ints(0))
    lower, upper = lower - shorts(origin, origin), upper - shorts(origin, origin)
    for target in range(_PAIRS // 2):
        even, even_choice = _better(old, 2 * target, lower, upper)
        odd, odd_choice = _better(old, 2 * target + 1, lower, upper)
        store(new, target, shorts(halves(even)[0], halves(odd)[0]))
        store(new, target ^ _ODD_FEEDBACK // 2, shorts(halves(even)[1], halves(odd)[1]))
        chosen |= even_choice | odd_choice
    from_even, from_odd = halves(chosen)
    return from_even | from_odd << _PAIRS


@inline
def _viterbi_forward(targets: Array, length: int, choices: Array) -> Lanes:
    """Fill `choices` with those of each step. Returns the best last state."""
    old, new = local_vectors(_PAIRS, np.int16), local_vectors(_PAIRS, np.int16)
    lower, upper = local_vectors(SUBBLOCK, np.int16), local_vectors(SUBBLOCK, np.int16)
    handicap = ints(_HANDICAP * _METRIC_SCALE)
    for pair in range(_PAIRS):
        store(old, pair, shorts(handicap if pair else ints(0), handicap))
    for start in range(0, length, SUBBLOCK):
        count = min(SUBBLOCK, length - start)
        _measure_misses(targets[start : start + count], lower, upper)
        for step in range(count):
            prefetch(choices, start + step, PREFETCH_DISTANCE)
            store(choices, start + step, _advance(old, new, load(lower, step), load(upper, step)))
            old, new = new, old
    # The state is put under its metric, so that the least of them names it.
    best = ints((1 << 31) - 1)
    for pair in range(_PAIRS):
        even, odd = halves(load(old, pair))
        best = minimum(minimum(even << 16 | 2 * pair, odd << 16 | 2 * pair + 1), best)
    return best & (_STATES - 1)


@inline
def _trace_back(targets: Array, length: int, state: Lanes, dithered: Lanes, path: Array) -> None:
    """Turn the choices in `path` into points."""
    for t in range(length - 1, -1, -1):
        target = load(targets, t)
        parity = state >> 4
        place = state ^ (-parity & _ODD_FEEDBACK % _PAIRS)
        upper = shift_unsigned(load(path, t), place) & 1
        point = _nearest(target, floats(2 * upper + parity))
        store(path, t, ints(where(dithered, point, rint(target))))
        state = (place << 1 & _STATES - 1 | parity) ^ upper * (2 * _UPPER_FEEDBACK)


@kernel
def _search(lanes: Array, model: TrackModel, targets: Array, points: Array) -> None:
    length = model.length
    for group in range(len(lanes)):
        first, path = group * LANES, points[group]
        dithered, seed = load(model.dithered, first) > 0, load(model.seeds, first)
        for block in range(lanes.shape[1] // SUBBLOCK):
            step = scale_at(model.step, first, block)
            for t in range(block * SUBBLOCK, min(length, (block + 1) * SUBBLOCK)):
                prefetch(lanes, (group, t), PREFETCH_DISTANCE)
                target = minimum(maximum(load(lanes, (group, t)) / step, -MAX_POINT), MAX_POINT)
                if any_lane(dithered):
                    seed, dither = trellis_dither(seed, dithered)
                    store(targets, t, target + dither)
                else:
                    prefetch(path, t, PREFETCH_DISTANCE)
                    store(path, t, ints(rint(target)))
        if any_lane(dithered):
            _trace_back(targets, length, _viterbi_forward(targets, length, path), dithered, path)
