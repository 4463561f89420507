"""Variable-rate coding of lattice points, each by its distance from the prediction.

The points are chosen first, so prediction changes only their cost, never the error.
"""

from typing import NamedTuple

import numpy as np

from .._container.records import Bytes, damaged
from .._dtypes import Array
from .._model.interleave import lane_array
from .._model.lpc import (
    Filter,
    Model,
    mean_of,
    new_filter,
    next_dither,
    predict,
    remember,
    start_filter,
)
from .._model.piecewise import BLOCK, scheduled
from .._simd.jit import inline, kernel
from .._simd.load_store import AHEAD, collect, count_of, deal, foresee, get, put, workspace
from .._simd.vector import LANES, Lanes, any_of, floats, fused, ints, maximum, minimum, rint, where
from .rans import (
    ESCAPE_START,
    ESCAPE_WIDTH,
    FIRST_STATE,
    MAX_SYMBOL,
    SLOT_BITS,
    SLOTS,
    Bell,
    bell_for,
    find_symbol,
    first_slot,
    pop,
    push,
    refill,
    spill,
)
from .tcq import DITHER_SPAN, MAX_POINT, choose_points, next_state

MAX_ESCAPE = 4 * MAX_POINT


class _Scales(NamedTuple):
    step: Lanes
    per_step: Lanes
    index_share: Lanes  # indices per point: on the trellis, only every other point is allowed
    sigma: Lanes  # in indices


def encode_lattice(lanes: Array, shared: Array, model: Model) -> tuple[bytes, Array, Array]:
    """The words, the escaped indices, and each track's summed squared error."""
    symbols = choose_points(lanes, model)
    low_bits = lane_array("low bits", len(model.coded), model.length, np.int32)
    found = workspace("escapes", (lanes.size + LANES,), np.int32)
    errors = np.empty(len(model.coded), np.float32)
    count = _find_slots(
        lanes, shared, model, new_filter(model.length), symbols, low_bits, found, errors
    )
    escapes = found[None, :count].astype(np.int64)
    words = workspace("escapes", (2 * (lanes.size + len(model.coded)) + LANES,), np.int32)
    start = _write_words(symbols, low_bits, model, words)
    return words[start:-LANES].astype("<u2").tobytes(), escapes, errors


def decode_lattice(data: Bytes, escapes: Array, shared: Array, model: Model, purpose: str) -> Array:
    """The samples, in the workspace `purpose`."""
    if len(data) % 2:
        raise damaged("a frame's entropy code stops inside a word")
    words = np.concatenate([np.frombuffer(data, "<u2"), np.zeros(LANES + 1, np.uint16)])
    listed = np.concatenate([escapes[0], np.zeros(LANES + 1, np.int64)]).astype(np.int32)
    lanes = lane_array(purpose, len(model.coded), model.length)
    if not _decode(words, listed, shared, model, new_filter(model.length), lanes):
        raise damaged("a frame's entropy code does not end as it must")
    return lanes


@inline
def _expected(shared: Array, mean: Lanes, group: int, t: int) -> Lanes:
    """What a sample's own past does not have to explain. `shared` is empty without modes."""
    if not len(shared):
        return mean
    foresee(shared, (group, t), AHEAD)
    return mean + get(shared, (group, t))


@inline
def _scales(model: Model, first: int, block: int) -> _Scales:
    step = scheduled(model.step, first, block)
    per_step, index_share = 1 / step, where(get(model.dithered, first) > 0, floats(0.5), 1)
    sigma = scheduled(model.sigma, first, block) * per_step * index_share
    return _Scales(step, per_step, index_share, sigma)


@inline
def _forecast(
    guess: Lanes, dither: Lanes, parity: Lanes, recent: Lanes, scales: _Scales
) -> tuple[Lanes, Lanes, Bell]:
    """The expected index, the nearest whole one, and the distribution around that."""
    centre = (guess * scales.per_step + dither - floats(parity)) * scales.index_share
    centre = minimum(maximum(centre, -MAX_POINT), MAX_POINT)
    base = rint(centre)
    # Noise hardly ever triggers this widening; glitches and sources do.
    sigma = maximum(recent * 1.25 - scales.sigma * 0.375, scales.sigma)
    return centre, ints(base), bell_for(centre - base, maximum(sigma, 1 / 64))


@inline
def _follow(recent: Lanes, index: Lanes, centre: Lanes) -> Lanes:
    """A running mean of the size of the residual."""
    return recent * 0.875 + maximum(abs(floats(index) - centre), 1 / 64) * 0.125


@kernel
def _find_slots(
    lanes: Array,
    shared: Array,
    model: Model,
    state: Filter,
    symbols: Array,
    low_bits: Array,
    found: Array,
    errors: Array,
) -> int:
    """Replace each point in `symbols` by its slots, as start × 2**16 + width."""
    predictor, length, count = model.predictor, model.length, 0
    for group in range(len(lanes)):
        first = group * LANES
        order, mean = start_filter(state, predictor, first), mean_of(predictor, first)
        coded, trellis = get(model.coded, first) > 0, get(model.dithered, first)
        seed, recent, squares = get(model.seeds, first), floats(0), floats(0)
        newest = floats(0)
        for block in range(lanes.shape[1] // BLOCK):
            scales = _scales(model, first, block)
            for t in range(block * BLOCK, min(length, (block + 1) * BLOCK)):
                seed, dither = next_dither(seed)
                dither = where(trellis > 0, dither * DITHER_SPAN, 0)
                foresee(symbols, (group, t), AHEAD)
                foresee(low_bits, (group, t), AHEAD)
                foresee(lanes, (group, t), AHEAD)
                point, known = get(symbols, (group, t)), _expected(shared, mean, group, t)
                value = (floats(point) - dither) * scales.step
                error = value - get(lanes, (group, t))
                squares = fused(error, error, squares)

                guess = predict(state, predictor, first, order, t, newest) + known
                newest = value - known
                remember(state, t, newest)
                centre, base, bell = _forecast(guess, dither, point & trellis, recent, scales)
                index = point >> trellis
                recent = _follow(recent, index, centre)
                symbol = minimum(maximum((index - base) >> bell.low_bits, -MAX_SYMBOL), MAX_SYMBOL)
                start = first_slot(bell, symbol)
                width = first_slot(bell, symbol + 1) - start
                escapes = ((width == 0) | (symbol == MAX_SYMBOL) | (symbol == -MAX_SYMBOL)) & coded
                if any_of(escapes):
                    collect(found, count, escapes, index - base)
                    count += count_of(escapes)
                slots = where(escapes, ESCAPE_START << 16 | ESCAPE_WIDTH, start << 16 | width)
                put(symbols, (group, t), where(coded, slots, SLOTS))
                spare = SLOT_BITS - where(coded & ~escapes, bell.low_bits, 0)
                put(
                    low_bits,
                    (group, t),
                    (((index - base) << spare) & (SLOTS - 1)) << 16 | 1 << spare,
                )
        put(errors, first, squares)
    return count


@kernel
def _write_words(symbols: Array, low_bits: Array, model: Model, words: Array) -> int:
    position = len(words) - LANES
    for group in range(len(symbols) - 1, -1, -1):
        state = ints(FIRST_STATE)
        for t in range(model.length - 1, -1, -1):
            foresee(low_bits, (group, t), -AHEAD)
            foresee(symbols, (group, t), -AHEAD)
            slots = get(low_bits, (group, t))
            if any_of(~(slots == SLOTS)):
                state, position = push(state, slots >> 16, slots & 0xFFFF, words, position)
            slots = get(symbols, (group, t))
            state, position = push(state, slots >> 16, slots & 0xFFFF, words, position)
        for _ in range(2):
            state, position = spill(state, get(model.coded, group * LANES) > 0, words, position)
    return position


@kernel
def _decode(
    words: Array, escaped: Array, shared: Array, model: Model, history: Filter, lanes: Array
) -> bool:
    """Whether the words and the escapes were used up exactly, and every track ended at rest."""
    predictor, length = model.predictor, model.length
    end, last_escape = len(words) - LANES - 1, len(escaped) - LANES - 1
    position = taken = 0
    for group in range(len(lanes)):
        first = group * LANES
        order, mean = start_filter(history, predictor, first), mean_of(predictor, first)
        coded, trellis = get(model.coded, first) > 0, get(model.dithered, first)
        seed, recent, path, state = get(model.seeds, first), floats(0), ints(0), ints(0)
        for _ in range(2):
            state, position = refill(state, coded, words, position, end)
        newest = floats(0)
        for block in range(lanes.shape[1] // BLOCK):
            scales = _scales(model, first, block)
            for t in range(block * BLOCK, min(length, (block + 1) * BLOCK)):
                seed, dither = next_dither(seed)
                dither = where(trellis > 0, dither * DITHER_SPAN, 0)
                known = _expected(shared, mean, group, t)
                guess = predict(history, predictor, first, order, t, newest) + known
                centre, base, bell = _forecast(guess, dither, path & trellis, recent, scales)

                slot = state & (SLOTS - 1)
                escapes = (slot >= ESCAPE_START) & coded
                usual = coded & ~escapes
                distance, start, width = find_symbol(bell, slot, usual)
                start, width = (
                    where(escapes, ESCAPE_START, start),
                    where(escapes, ESCAPE_WIDTH, width),
                )
                state, position = pop(state, start, width, coded, words, position, end)
                count = where(usual, bell.low_bits, 0)
                if any_of(count > 0):
                    spare = SLOT_BITS - count
                    low = (state & (SLOTS - 1)) >> spare
                    state, position = pop(
                        state, low << spare, 1 << spare, coded, words, position, end
                    )
                    distance = distance << count | low
                if any_of(escapes):
                    distance = where(escapes, deal(escaped, taken, escapes), distance)
                    taken = min(taken + count_of(escapes), last_escape + 1)

                index = where(coded, base + distance, 0)
                point = index << trellis | path & trellis
                path, recent = next_state(path, point), _follow(recent, index, centre)
                value = (floats(point) - dither) * scales.step
                newest = value - known
                remember(history, t, newest)
                foresee(lanes, (group, t), AHEAD)
                put(lanes, (group, t), value)
        if any_of(~(state == FIRST_STATE) & coded) or position > end:
            return False
    return position == end and taken == last_escape
