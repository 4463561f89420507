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
from .._simd.load_store import PREFETCH_DISTANCE, load, prefetch, store
from .._simd.vector import (
    LANES,
    Lanes,
    any_lane,
    floats,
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

_METRICS = Workspace()
_TARGETS = Workspace()
_POINTS = Workspace()


def choose_points(lanes: Array, model: TrackModel) -> Array:
    """The lattice point for each sample. Tracks without dither are simply rounded."""
    points = lane_array(_POINTS, len(model.coded), model.length, np.int32)
    metrics = _METRICS.array((2 * _STATES + 4 * SUBBLOCK, LANES), np.int16)
    targets = _TARGETS.array(lanes.shape[1:])
    _search(lanes, model, metrics, targets, points)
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
def _measure_misses(targets: Array, costs: Array) -> None:
    """For each target and parity, the squared errors of the lower and the upper point."""
    for t in range(len(targets)):
        for parity in range(2):
            miss = abs(_nearest(load(targets, t), floats(parity)) - load(targets, t))
            store(costs, 4 * t + 2 * parity, ints(miss * miss * _METRIC_SCALE))
            store(costs, 4 * t + 2 * parity + 1, ints((2 - miss) * (2 - miss) * _METRIC_SCALE))


@inline
def _advance(old: Array, new: Array, costs: Array, parity: int) -> Lanes:
    """From the states of this parity to the sixteen that they lead to. Returns their choices."""
    # Only differences count, so the metrics are kept near that of state 0.
    origin, chosen = load(old, 0), shorts(0)
    lower, upper = load(costs, 2 * parity) - origin, load(costs, 2 * parity + 1) - origin
    for place in range(_STATES // 2):
        # Two states lead to each, one by the lower point and one by the upper.
        state = 16 * parity + place
        before = state ^ (parity * _ODD_FEEDBACK)
        by_lower = load(old, 2 * before + parity) + lower
        by_upper = load(old, 2 * (before ^ _UPPER_FEEDBACK) + parity) + upper
        store(new, state, minimum(by_upper, by_lower))
        chosen = shift_unsigned(chosen, 1) | (by_upper - by_lower) & -(1 << 15)
    return ints(chosen) & 0xFFFF


@inline
def _viterbi_forward(targets: Array, length: int, metrics: Array, choices: Array) -> Lanes:
    """Fill `choices`, whose bit s is set if state s is best reached by an upper point (2 or 3).

    Returns the best last state.
    """
    old, new, costs = metrics, metrics[_STATES:], metrics[2 * _STATES :]
    for state in range(_STATES):
        store(old, state, _HANDICAP * _METRIC_SCALE if state else 0)
    for t in range(length):
        if not t % SUBBLOCK:
            _measure_misses(targets[t : min(t + SUBBLOCK, length)], costs)
        now = costs[4 * (t % SUBBLOCK) :]
        chosen = _advance(old, new, now, 0) | _advance(old, new, now, 1) << 16
        prefetch(choices, t, PREFETCH_DISTANCE)
        store(choices, t, chosen)
        old, new = new, old
    best, least = ints(0), load(old, 0)
    for state in range(1, _STATES):
        metric = load(old, state)
        best, least = where(metric < least, state, best), minimum(metric, least)
    return best


@kernel
def _search(lanes: Array, model: TrackModel, metrics: Array, targets: Array, points: Array) -> None:
    length = model.length
    for group in range(len(lanes)):
        first, path = group * LANES, points[group]
        dithered, seed = load(model.dithered, first) > 0, load(model.seeds, first)
        for block in range(lanes.shape[1] // SUBBLOCK):
            step = scale_at(model.step, first, block)
            for t in range(block * SUBBLOCK, min(length, (block + 1) * SUBBLOCK)):
                seed, dither = trellis_dither(seed, dithered)
                prefetch(lanes, (group, t), PREFETCH_DISTANCE)
                target = load(lanes, (group, t)) / step + dither
                store(targets, t, minimum(maximum(target, -MAX_POINT), MAX_POINT))
        state = _viterbi_forward(targets, length, metrics, path) if any_lane(dithered) else ints(0)
        for t in range(length - 1, -1, -1):
            target = load(targets, t)
            parity, upper = state >> 4, shift_unsigned(load(path, t), state) & 1
            point = _nearest(target, floats(2 * upper + parity))
            store(path, t, ints(where(dithered, point, rint(target))))
            state = (state ^ (parity * _ODD_FEEDBACK) ^ (upper * _UPPER_FEEDBACK)) << 1 | parity
