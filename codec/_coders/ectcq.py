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
    local_vectors,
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
    lower_edge,
    pop,
    push,
    renormalise_in,
    renormalise_out,
)
from .tcq import MAX_POINT, choose_points, next_state, trellis_dither

MAX_ESCAPE = 4 * MAX_POINT

# Each rANS step waits for the one before, so this many groups take turns.
_TURNS = 4

_PADDING = np.zeros(LANES + 1, np.int32)
_ESCAPES = Workspace()
_WORDS = Workspace()
_STREAMS = Workspace()
_ERRORS = Workspace()
_LOW_BITS = Workspace()


class _Scales(NamedTuple):
    step: Lanes
    per_step: Lanes
    index_share: Lanes  # indices per point: on the trellis, only every other point is allowed
    sigma: Lanes  # in indices


def encode_lattice(lanes: Array, shared: Array, model: TrackModel) -> tuple[bytes, Array, Array]:
    """The words, the escaped indices, and each subblock's summed squared error (in a workspace).

    Off the trellis that error is 0, since whatever is not on the grid there is a hole.
    """
    symbols = choose_points(lanes, model)
    low_bits = lane_array(_LOW_BITS, len(model.coded), model.length, np.int32)
    found = _ESCAPES.array((lanes.size + LANES,), np.int32)
    errors = _ERRORS.array((len(lanes), lanes.shape[1] // SUBBLOCK, LANES))
    count = _find_slots(
        lanes, shared, model, new_filter(model.length), symbols, low_bits, found, errors
    )
    escapes = found[None, :count].astype(np.int64)
    # A sample takes two words at most, and so does the last state.
    most = 2 * (lanes.shape[1] + 1) * LANES
    streams = _STREAMS.array((min(_TURNS, len(lanes)), most + LANES), np.int32)
    words = _WORDS.array((len(lanes) * most,), "<u2")
    count = _write_words(symbols, low_bits, model, streams, words)
    return words[:count].tobytes(), escapes, errors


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
def _centre(guess: Lanes, dither: Lanes, parity: Lanes, scales: _Scales) -> Lanes:
    """The expected index."""
    centre = (guess * scales.per_step + dither - floats(parity)) * scales.index_share
    return minimum(maximum(centre, -MAX_POINT), MAX_POINT)


@inline
def _forecast(centre: Lanes, recent: Lanes, scales: _Scales) -> tuple[Lanes, GaussianModel]:
    """The nearest whole index, and the distribution around that."""
    base = rint(centre)
    # 1.25 × the mean size of a Gaussian is its σ. So σ is widened once the recent residuals are
    # 37.5% larger than it says: noise hardly ever does that, but glitches and sources do.
    sigma = maximum(recent * 1.25 - scales.sigma * 0.375, maximum(scales.sigma, 1 / 64))
    return ints(base), gaussian_for(centre - base, sigma)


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


@inline
def _to_slots(
    centres: Array,
    recents: Array,
    scales: _Scales,
    coded: Lanes,
    slots: Array,
    low_bits: Array,
    found: Array,
    count: int,
) -> int:
    """For a subblock, whose indices in `slots` become start × 2**16 + width. Counts escapes."""
    lowers, uppers = local_vectors(SUBBLOCK, np.float32), local_vectors(SUBBLOCK, np.float32)
    for t in range(len(slots)):
        base, gaussian = _forecast(load(centres, t), load(recents, t), scales)
        distance, spare = load(slots, t) - base, SLOT_BITS - gaussian.low_bits
        symbol = distance >> gaussian.low_bits
        lower = lower_edge(gaussian, symbol)
        # A symbol out of range gets no width.
        in_range = (symbol < MAX_SYMBOL) & (symbol > -MAX_SYMBOL)
        store(lowers, t, lower)
        store(uppers, t, where(in_range, lower_edge(gaussian, symbol + 1), lower))
        store(slots, t, distance)
        prefetch(low_bits, t, PREFETCH_DISTANCE)
        raw = (distance << spare & (SLOTS - 1)) << 16 | 1 << spare
        store(low_bits, t, where(coded, raw, SLOTS))
    for t in range(len(slots)):
        start = first_slot(load(lowers, t))
        width = first_slot(load(uppers, t)) - start
        owned, escapes = where(coded, start << 16 | width, SLOTS), (width == 0) & coded
        if any_lane(escapes):
            count = _list_escapes(found, count, movemask(escapes), load(slots, t))
            owned = where(escapes, ESCAPE_START << 16 | ESCAPE_WIDTH, owned)
            store(low_bits, t, where(escapes, SLOTS, load(low_bits, t)))
        store(slots, t, owned)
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
    """Replace each point in `symbols` by its slots. Returns the number of escapes.

    No sample waits for another's result, so in short loops the CPU works on several at once.
    """
    predictor, length, count = model.predictor, model.length, 0
    centres, recents = local_vectors(SUBBLOCK, np.float32), local_vectors(SUBBLOCK, np.float32)
    for group in range(len(lanes)):
        first = group * LANES
        order, mean = start_filter(state, predictor, first), mean_of(predictor, first)
        coded, trellis = load(model.coded, first) > 0, load(model.dithered, first)
        seed, recent, newest = load(model.seeds, first), floats(0), floats(0)
        for block in range(lanes.shape[1] // SUBBLOCK):
            scales, squares = _scales(model, first, block), floats(0)
            start, stop = block * SUBBLOCK, min(length, (block + 1) * SUBBLOCK)
            for t in range(start, stop):
                seed, dither = trellis_dither(seed, trellis > 0)
                prefetch(symbols, (group, t), PREFETCH_DISTANCE)
                prefetch(lanes, (group, t), PREFETCH_DISTANCE)
                point, known = load(symbols, (group, t)), _expected(shared, mean, group, t)
                value = (floats(point) - dither) * scales.step
                error = value - load(lanes, (group, t))
                squares = fma(error, error, squares)

                guess = predict(state, predictor, first, order, t, newest) + known
                newest = value - known
                remember(state, t, newest)
                index, centre = point >> trellis, _centre(guess, dither, point & trellis, scales)
                store(symbols, (group, t), index)
                store(centres, t - start, centre)
                store(recents, t - start, recent)
                recent = _follow(recent, index, centre)
            store(errors, (group, block), where(trellis > 0, squares, 0))
            slots, raw = symbols[group, start:stop], low_bits[group, start:stop]
            count = _to_slots(centres, recents, scales, coded, slots, raw, found, count)
    return count


@inline
def _push_groups(
    slots: Array, low_bits: Array, length: int, states: Array, streams: Array, starts: Array
) -> None:
    """Each group into a stream of its own, from `starts` down."""
    for t in range(length - 1, -1, -1):
        for group in range(len(slots)):
            prefetch(low_bits, (group, t), -PREFETCH_DISTANCE)
            prefetch(slots, (group, t), -PREFETCH_DISTANCE)
            state, position, stream = load(states, group), starts[group], streams[group]
            owned = load(low_bits, (group, t))
            if any_lane(~(owned == SLOTS)):
                state, position = push(state, owned >> 16, owned & 0xFFFF, stream, position)
            owned = load(slots, (group, t))
            state, starts[group] = push(state, owned >> 16, owned & 0xFFFF, stream, position)
            store(states, group, state)


@kernel
def _write_words(
    slots: Array, low_bits: Array, model: TrackModel, streams: Array, words: Array
) -> int:
    """Returns their number."""
    states, starts, count = local_vectors(_TURNS, np.int32), local_vectors(1, np.int32)[0], 0
    for first in range(0, len(slots), _TURNS):
        last = min(first + _TURNS, len(slots))
        for turn in range(_TURNS):
            store(states, turn, FIRST_STATE)
            starts[turn] = streams.shape[1]
        _push_groups(slots[first:last], low_bits[first:last], model.length, states, streams, starts)
        for turn in range(last - first):
            state, position, stream = load(states, turn), starts[turn], streams[turn]
            coded = load(model.coded, (first + turn) * LANES) > 0
            for _ in range(2):
                state, position = renormalise_out(state, coded, stream, position)
            source, target = stream[position:], words[count:]
            for index in range(len(source)):
                target[index] = source[index]
            count += len(source)
    return count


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
                centre = _centre(guess, dither, path & trellis, scales)
                base, gaussian = _forecast(centre, recent, scales)

                slot = state & (SLOTS - 1)
                escapes = (slot >= ESCAPE_START) & coded
                usual = coded & ~escapes
                distance, start, width = find_symbol(gaussian, slot, usual)
                if any_lane(escapes):
                    start = where(escapes, ESCAPE_START, start)
                    width = where(escapes, ESCAPE_WIDTH, width)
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
