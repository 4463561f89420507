"""The lattice coder: entropy-coded, trellis-coded quantisation (ECTCQ), at a variable rate.

The encoder makes three passes over sixteen tracks at a time:

1. `tcq.choose_points` adds dither and picks a lattice point for each sample. This alone decides
   the error, which is therefore white and independent of the signal, however poor the model is.
2. `_find_slots` walks forwards as the decoder will. It predicts each point from the decoded past
   and the shared modes, centres a Gaussian of the track's σ there, and notes the rANS slots that
   the point owns under it. A point too far out to own any escapes to a list.
3. `_write_words` walks backwards, since rANS is last in, first out, and pushes those slots.

The decoder repeats pass 2, popping each point. The trellis state tells it the point's parity, so
only the rest, the *index*, is coded. Tracks without dither skip the trellis: their lattice is the
data's own grid, and they come back exactly.
"""

from typing import NamedTuple

import numpy as np

from .._container.records import Bytes, damaged
from .._dtypes import Array
from .._model.interleave import lane_array
from .._model.lpc import (
    FilterState,
    TrackModel,
    mean_of,
    new_filter,
    predict,
    remember,
    start_filter,
)
from .._model.piecewise import SUBBLOCK, scale_at
from .._simd.jit import inline, kernel
from .._simd.load_store import (
    PREFETCH_DISTANCE,
    expand_load,
    load,
    popcount,
    prefetch,
    store,
)
from .._simd.vector import (
    LANES,
    Lanes,
    any_lane,
    floats,
    fma,
    ints,
    maximum,
    minimum,
    movemask,
    rint,
    where,
)
from .._simd.workspace import Workspace
from .rans import (
    ESCAPE_START,
    ESCAPE_WIDTH,
    FIRST_STATE,
    MAX_SYMBOL,
    SLOT_BITS,
    SLOTS,
    GaussianModel,
    find_symbol,
    first_slot,
    gaussian_for,
    pop,
    push,
    renormalise_in,
    renormalise_out,
)
from .tcq import MAX_POINT, choose_points, next_state, trellis_dither

MAX_ESCAPE = 4 * MAX_POINT

_PADDING = np.zeros(LANES + 1, np.int32)
_ESCAPES = Workspace()
_WORDS = Workspace()
_ERRORS = Workspace()
_LOW_BITS = Workspace()


class _Scales(NamedTuple):
    step: Lanes
    per_step: Lanes
    index_share: Lanes  # indices per point: on the trellis, only every other point is allowed
    sigma: Lanes  # in indices


def encode_lattice(lanes: Array, shared: Array, model: TrackModel) -> tuple[bytes, Array, Array]:
    """The words, the escaped indices, and each subblock's summed squared error (in a workspace)."""
    symbols = choose_points(lanes, model)
    low_bits = lane_array(_LOW_BITS, len(model.coded), model.length, np.int32)
    found = _ESCAPES.array((lanes.size + LANES,), np.int32)
    errors = _ERRORS.array((len(lanes), lanes.shape[1] // SUBBLOCK, LANES))
    count = _find_slots(
        lanes, shared, model, new_filter(model.length), symbols, low_bits, found, errors
    )
    escapes = found[None, :count].astype(np.int64)
    words = _WORDS.array((2 * (lanes.size + len(model.coded)) + LANES,), np.int32)
    start = _write_words(symbols, low_bits, model, words)
    return words[start:].astype("<u2").tobytes(), escapes, errors


def decode_lattice(
    data: Bytes, escapes: Array, shared: Array, model: TrackModel, space: Workspace
) -> Array:
    """The samples, in `space`."""
    if len(data) % 2:
        raise damaged("a frame's entropy code stops inside a word")
    words, listed = (
        np.concatenate([values, _PADDING], dtype=np.int32)
        for values in (np.frombuffer(data, "<u2"), escapes[0])
    )
    lanes = lane_array(space, len(model.coded), model.length)
    if not _decode(words, listed, shared, model, new_filter(model.length), lanes):
        raise damaged("a frame's entropy code does not end as it must")
    return lanes


@inline
def _expected(shared: Array, mean: Lanes, group: int, t: int) -> Lanes:
    """What a sample's own past does not have to explain. `shared` is empty without modes."""
    if not len(shared):
        return mean
    prefetch(shared, (group, t), PREFETCH_DISTANCE)
    return mean + load(shared, (group, t))


@inline
def _scales(model: TrackModel, first: int, block: int) -> _Scales:
    step = scale_at(model.step, first, block)
    per_step, index_share = 1 / step, where(load(model.dithered, first) > 0, floats(0.5), 1)
    sigma = scale_at(model.sigma, first, block) * per_step * index_share
    return _Scales(step, per_step, index_share, sigma)


@inline
def _forecast(
    guess: Lanes, dither: Lanes, parity: Lanes, recent: Lanes, scales: _Scales
) -> tuple[Lanes, Lanes, GaussianModel]:
    """The expected index, the nearest whole one, and the distribution around that."""
    centre = (guess * scales.per_step + dither - floats(parity)) * scales.index_share
    centre = minimum(maximum(centre, -MAX_POINT), MAX_POINT)
    base = rint(centre)
    # 1.25 × the mean size of a Gaussian is its σ. So σ is widened once the recent residuals are
    # 37.5% larger than it says: noise hardly ever does that, but glitches and sources do.
    sigma = maximum(recent * 1.25 - scales.sigma * 0.375, scales.sigma)
    return centre, ints(base), gaussian_for(centre - base, maximum(sigma, 1 / 64))


@inline
def _follow(recent: Lanes, index: Lanes, centre: Lanes) -> Lanes:
    """A running mean of the size of the residual, over about eight samples."""
    return recent * 0.875 + maximum(abs(floats(index) - centre), 1 / 64) * 0.125


@inline
def _list_escapes(found: Array, count: int, lanes: int, distances: Lanes) -> int:
    store(found, count, distances)
    first = count
    for lane in range(LANES):
        found[count] = found[first + lane]
        count += lanes >> lane & 1
    return count


@kernel
def _find_slots(
    lanes: Array,
    shared: Array,
    model: TrackModel,
    state: FilterState,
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
        coded, trellis = load(model.coded, first) > 0, load(model.dithered, first)
        seed, recent = load(model.seeds, first), floats(0)
        newest = floats(0)
        for block in range(lanes.shape[1] // SUBBLOCK):
            scales, squares = _scales(model, first, block), floats(0)
            for t in range(block * SUBBLOCK, min(length, (block + 1) * SUBBLOCK)):
                seed, dither = trellis_dither(seed, trellis > 0)
                prefetch(symbols, (group, t), PREFETCH_DISTANCE)
                prefetch(low_bits, (group, t), PREFETCH_DISTANCE)
                prefetch(lanes, (group, t), PREFETCH_DISTANCE)
                point, known = load(symbols, (group, t)), _expected(shared, mean, group, t)
                value = (floats(point) - dither) * scales.step
                error = value - load(lanes, (group, t))
                squares = fma(error, error, squares)

                guess = predict(state, predictor, first, order, t, newest) + known
                newest = value - known
                remember(state, t, newest)
                centre, base, gaussian = _forecast(guess, dither, point & trellis, recent, scales)
                index = point >> trellis
                recent = _follow(recent, index, centre)
                symbol = minimum(
                    maximum((index - base) >> gaussian.low_bits, -MAX_SYMBOL), MAX_SYMBOL
                )
                start = first_slot(gaussian, symbol)
                width = first_slot(gaussian, symbol + 1) - start
                escapes = ((width == 0) | (symbol == MAX_SYMBOL) | (symbol == -MAX_SYMBOL)) & coded
                if any_lane(escapes):
                    count = _list_escapes(found, count, movemask(escapes), index - base)
                slots = where(escapes, ESCAPE_START << 16 | ESCAPE_WIDTH, start << 16 | width)
                store(symbols, (group, t), where(coded, slots, SLOTS))
                spare = SLOT_BITS - where(coded & ~escapes, gaussian.low_bits, 0)
                store(
                    low_bits,
                    (group, t),
                    (((index - base) << spare) & (SLOTS - 1)) << 16 | 1 << spare,
                )
            store(errors, (group, block), squares)
    return count


@kernel
def _write_words(symbols: Array, low_bits: Array, model: TrackModel, words: Array) -> int:
    position = len(words)
    for group in range(len(symbols) - 1, -1, -1):
        state = ints(FIRST_STATE)
        for t in range(model.length - 1, -1, -1):
            prefetch(low_bits, (group, t), -PREFETCH_DISTANCE)
            prefetch(symbols, (group, t), -PREFETCH_DISTANCE)
            slots = load(low_bits, (group, t))
            if any_lane(~(slots == SLOTS)):
                state, position = push(state, slots >> 16, slots & 0xFFFF, words, position)
            slots = load(symbols, (group, t))
            state, position = push(state, slots >> 16, slots & 0xFFFF, words, position)
        for _ in range(2):
            state, position = renormalise_out(
                state, load(model.coded, group * LANES) > 0, words, position
            )
    return position


@kernel
def _decode(
    words: Array,
    escaped: Array,
    shared: Array,
    model: TrackModel,
    history: FilterState,
    lanes: Array,
) -> bool:
    """Whether the words and the escapes were used up exactly, and every track ended at rest."""
    predictor, length = model.predictor, model.length
    end, last_escape = len(words) - LANES - 1, len(escaped) - LANES - 1
    position = taken = 0
    for group in range(len(lanes)):
        first = group * LANES
        order, mean = start_filter(history, predictor, first), mean_of(predictor, first)
        coded, trellis = load(model.coded, first) > 0, load(model.dithered, first)
        seed, recent, path, state = load(model.seeds, first), floats(0), ints(0), ints(0)
        for _ in range(2):
            state, position = renormalise_in(state, coded, words, position, end)
        newest = floats(0)
        for block in range(lanes.shape[1] // SUBBLOCK):
            scales = _scales(model, first, block)
            for t in range(block * SUBBLOCK, min(length, (block + 1) * SUBBLOCK)):
                seed, dither = trellis_dither(seed, trellis > 0)
                known = _expected(shared, mean, group, t)
                guess = predict(history, predictor, first, order, t, newest) + known
                centre, base, gaussian = _forecast(guess, dither, path & trellis, recent, scales)

                slot = state & (SLOTS - 1)
                escapes = (slot >= ESCAPE_START) & coded
                usual = coded & ~escapes
                distance, start, width = find_symbol(gaussian, slot, usual)
                start, width = (
                    where(escapes, ESCAPE_START, start),
                    where(escapes, ESCAPE_WIDTH, width),
                )
                state, position = pop(state, start, width, coded, words, position, end)
                count = where(usual, gaussian.low_bits, 0)
                if any_lane(count > 0):
                    spare = SLOT_BITS - count
                    low = (state & (SLOTS - 1)) >> spare
                    state, position = pop(
                        state, low << spare, 1 << spare, coded, words, position, end
                    )
                    distance = distance << count | low
                if any_lane(escapes):
                    distance = where(escapes, expand_load(escaped, taken, escapes), distance)
                    taken = min(taken + popcount(escapes), last_escape + 1)

                index = where(coded, base + distance, 0)
                point = index << trellis | path & trellis
                path, recent = next_state(path, point), _follow(recent, index, centre)
                value = (floats(point) - dither) * scales.step
                newest = value - known
                remember(history, t, newest)
                prefetch(lanes, (group, t), PREFETCH_DISTANCE)
                store(lanes, (group, t), value)
        if any_lane(~(state == FIRST_STATE) & coded) or position > end:
            return False
    return position == end and taken == last_escape
