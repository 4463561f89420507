"""What both ends know of a track before its samples: its linear predictor (LPC), and its dither."""

from typing import NamedTuple

import numpy as np

from .._dtypes import Array
from .._simd.jit import inline
from .._simd.load_store import load, store
from .._simd.vector import LANES, Lanes, any_lane, floats, shift_unsigned
from .._simd.workspace import Workspace, per_thread
from .piecewise import SUBBLOCK, PiecewiseScale, subblocks_in

MAX_ORDER = 32
MAX_REFLECTION = 128
MEAN_STEP = 1 / 64
MAX_MEAN = 1 << 30

_HISTORY = Workspace()
_TAPS = Workspace()


class Predictor(NamedTuple):
    """int32 arrays with a column for each track."""

    mean: Array  # in units of MEAN_STEP
    order: Array
    reflections: Array  # (MAX_ORDER, tracks); 0 from a track's order on


class TrackModel(NamedTuple):
    """Tracks are padded to whole groups of sixteen. Those that are not `coded` are idle."""

    length: int
    coded: Array
    predictor: Predictor
    sigma: PiecewiseScale
    step: PiecewiseScale
    """The lattice's spacing, or the width of the dither at a fixed rate."""
    dithered: Array
    """1 for tracks with dither. On a lattice these follow the trellis, and the rest are exact."""
    seeds: Array


class FilterState(NamedTuple):
    """Working memory for predicting one group."""

    taps: Array
    history: Array  # sample t is row t + MAX_ORDER


@per_thread
def new_filter(length: int) -> FilterState:
    history = _HISTORY.array((MAX_ORDER + subblocks_in(length) * SUBBLOCK, LANES))
    return FilterState(_TAPS.array((MAX_ORDER, LANES)), history)


def dither_seeds(rows: Array, starts: Array) -> Array:
    """Each detector gets a sequence of its own, and another in each track. Add a frame's seed."""
    # Odd multipliers with well-mixed bits, from the golden ratio and from MurmurHash3.
    mixed = rows.astype(np.uint64) * 0x9E3779B1 + starts.astype(np.uint64) * 0x85EBCA6B
    return mixed.astype(np.uint32).view(np.int32)


@inline
def next_dither(seed: Lanes) -> tuple[Lanes, Lanes]:
    """The next state of a linear congruential generator, and a number uniform in [-0.5, 0.5)."""
    # The constants are those of Numerical Recipes. Only the high bits are random enough to use.
    seed = seed * 1664525 + 1013904223
    return seed, floats(shift_unsigned(seed, 16)) * 2.0**-16 - 0.5


@inline
def mean_of(predictor: Predictor, first: int) -> Lanes:
    return floats(load(predictor.mean, first)) * MEAN_STEP


@inline
def reflection(code: Lanes) -> Lanes:
    """A parabola, so that codes are dense near ±1, where a spectrum's peaks need precision."""
    fraction = code * (1 / MAX_REFLECTION)
    return fraction * (2 - abs(fraction))


@inline
def start_filter(state: FilterState, predictor: Predictor, first: int) -> int:
    """Clear the taps and the past, and return the highest order in the group."""
    for lag in range(MAX_ORDER):
        store(state.taps, lag, 0)
        store(state.history, lag, 0)
    order = 0
    while order < MAX_ORDER and any_lane(load(predictor.order, first) > order):
        order += 1
    return order


@inline
def raise_order(taps: Array, order: int, coefficient: Lanes) -> None:
    """Levinson's step from `order` taps to one more."""
    for low in range((order + 1) // 2):
        high = order - 1 - low
        near, far = load(taps, low), load(taps, high)
        store(taps, low, near - coefficient * far)
        store(taps, high, far - coefficient * near)
    store(taps, order, coefficient)


@inline
def predict(
    state: FilterState, predictor: Predictor, first: int, order: int, t: int, newest: Lanes
) -> Lanes:
    """The prediction of sample t. Call it for each t in turn: the order grows with the history.

    `newest` is the last of that history, which would take a while to come back from memory.
    """
    if not order:
        return floats(0)
    taps = state.taps
    if 0 < t <= order:
        raise_order(taps, t - 1, reflection(floats(load(predictor.reflections, (t - 1, first)))))
    # Four sums, oldest samples first, so that little waits for the newest sample.
    one = two = three = four = floats(0)
    lag = (order - 1) & ~3
    while True:
        four += load(taps, lag + 3) * recall(state, t - lag - 4)
        three += load(taps, lag + 2) * recall(state, t - lag - 3)
        two += load(taps, lag + 1) * recall(state, t - lag - 2)
        if not lag:
            return four + three + two + (one + load(taps, 0) * newest)
        one += load(taps, lag) * recall(state, t - lag - 1)
        lag -= 4


@inline
def remember(state: FilterState, t: int, value: Lanes) -> None:
    store(state.history, t + MAX_ORDER, value)


@inline
def recall(state: FilterState, t: int) -> Lanes:
    return load(state.history, t + MAX_ORDER)
