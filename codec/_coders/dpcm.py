"""The fixed-rate loop: closed-loop DPCM with a Lloyd-Max quantiser, at exactly n bits a sample.

For each sample the encoder predicts a value, divides what is left by σ, and takes the nearest
Lloyd-Max level, times γ. Prediction plus level is the decoded sample, and the next prediction
uses that, not the original. So the decoder, which only looks the level up, stays in step, and the
error is the quantiser's alone: it does not build up, and it is white.

A code is twice the level's index, plus 1 if it is negative. A residual that the levels cannot
reach escapes: a list names its cell, 2σ wide, and the code says where in the cell it lies. In and
beside outlier blocks, so does any residual that its level would miss by much, which keeps the flux
of a source. Data on a coarse grid gets dither, which the decoder adds too.
"""

from functools import cache, lru_cache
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
    next_dither,
    predict,
    remember,
    start_filter,
)
from .._model.piecewise import SUBBLOCK, scale_at
from .._simd.jit import brief_kernel, inline, kernel
from .._simd.load_store import (
    PREFETCH_DISTANCE,
    broadcast,
    load,
    local_vectors,
    prefetch,
    store,
    transpose,
)
from .._simd.vector import (
    LANES,
    Lanes,
    any_lane,
    bits_float,
    float_bits,
    floats,
    floor,
    fma,
    ints,
    maximum,
    minimum,
    movemask,
    shift_unsigned,
    where,
)
from .._simd.workspace import Workspace
from .lloyd_max import lloyd_max

MAX_CELL = 1 << 22
# Gaussian noise passes 4σ once in 16,000 samples, so its escapes cost about 0.001 bits a sample.
_ESCAPE_SIGMAS = 4.0
_WORD = 32
# Tables are padded to the levels of three bits, the default, whose search is then unrolled.
_FEWEST_LEVELS = 4

_ESCAPES = Workspace()
_PACKED = Workspace()
_ERRORS = Workspace()
_DECODED = Workspace()
_WORDS = Workspace()


class _QuantiserTables(NamedTuple):
    bits: int
    thresholds: Array
    outputs: Array  # γ × the levels
    codes: Array
    overload: float  # a residual beyond this escapes
    tolerance: float  # in an outlier block, so does one whose error is beyond this


@cache
def _stored_levels(bits: int) -> bytes:
    return lloyd_max(bits).levels.astype("<f4").tobytes()


@lru_cache(maxsize=32)
def _quantiser_tables(bits: int, stored: bytes, gamma: float, escapes: bool) -> _QuantiserTables:
    """For levels as a frame stores them."""
    levels = np.frombuffer(stored, "<f4")
    if not ((levels > 0) & (levels < 8)).all():
        raise damaged("a frame has an impossible quantiser")
    outputs = levels * np.float32(gamma)
    tables = np.full((3, max(len(outputs), _FEWEST_LEVELS)), np.inf, np.float32)
    tables[:, : len(outputs)] = lloyd_max(bits).thresholds, outputs, range(0, 1 << bits, 2)
    overload = max(_ESCAPE_SIGMAS, float(outputs[-1]) + 0.5) if escapes else np.inf
    # An escape itself errs by up to 1 / 2**bits, and the inner levels at three bits by about 0.3σ.
    # An error no larger than those is not worth one.
    tolerance = max(0.3, 1.2 / 2**bits)
    thresholds, outputs, codes = tables
    return _QuantiserTables(bits, thresholds, outputs, codes, overload, tolerance)


class FixedRateCodes(NamedTuple):
    """What the loop made of each track. The large arrays are in workspaces."""

    packed: Array  # (tracks, bytes)
    escapes: Array
    squared_errors: Array  # (groups, blocks, 16)
    distortion: Array
    """The mean of (level - residual)², in units of σ. Gaussian residuals give γ - 1."""
    slope: Array
    """The mean of (level - residual) × residual, or the gain less 1. Gaussian residuals give 0."""

    def signal_parts(self, model: TrackModel, bits: int) -> tuple[Array, Bytes]:
        """The escapes, and the levels and codes, of the tracks that `model` codes."""
        data = _stored_levels(bits) + self.packed[_coded_tracks(model)].tobytes()
        return self.escapes[:, model.coded[self.escapes[0] // model.length] > 0], data


def encode_fixed_rate(
    lanes: Array, outlier_blocks: Array | None, model: TrackModel, bits: int
) -> FixedRateCodes:
    """Without `outlier_blocks`, nothing escapes."""
    may_escape = outlier_blocks is not None
    coder = _quantiser_tables(bits, _stored_levels(bits), lloyd_max(bits).gamma, may_escape)
    words = _word_array(model, bits)
    found = _ESCAPES.array((2, lanes.size), np.int32)
    errors = _ERRORS.array((len(lanes), lanes.shape[1] // SUBBLOCK, LANES))
    moments = np.empty((2, len(model.coded)), np.float32)
    marks = lanes[:0] if outlier_blocks is None else outlier_blocks
    count = _encode(
        lanes,
        marks,
        model,
        coder,
        new_filter(model.length),
        words,
        found,
        errors,
        moments,
    )
    packed = _PACKED.array((len(model.coded), words.shape[1]), np.int32)
    _swap_layout(words, packed, True)
    escapes = found[:, :count].astype(np.int64)
    return FixedRateCodes(
        packed=packed.view(np.uint8)[:, : _track_bytes(model, bits)],
        escapes=escapes[:, escapes[0].argsort()],
        squared_errors=errors,
        distortion=moments[0],
        slope=moments[1],
    )


def decode_fixed_rate(
    data: Bytes, escapes: Array, model: TrackModel, bits: int, gamma: float
) -> Array:
    level_bytes, track_bytes = 4 << (bits - 1), _track_bytes(model, bits)
    if len(data) != level_bytes + np.count_nonzero(model.coded) * track_bytes:
        raise damaged("a frame has the wrong number of codes")
    coder = _quantiser_tables(bits, bytes(data[:level_bytes]), gamma, True)
    words = _word_array(model, bits)
    packed = _PACKED.array((len(model.coded), words.shape[1]), np.int32)
    codes = np.frombuffer(data[level_bytes:], np.uint8).reshape(-1, track_bytes)
    packed.view(np.uint8)[_coded_tracks(model), :track_bytes] = codes
    _swap_layout(words, packed, False)

    lanes = lane_array(_DECODED, len(model.coded), model.length)
    _decode(words, np.ascontiguousarray(escapes), model, coder, new_filter(model.length), lanes)
    return lanes


def _coded_tracks(model: TrackModel) -> Array | slice:
    """A slice where that will do, since it copies faster."""
    tracks = model.coded.nonzero()[0]
    return tracks if len(tracks) and tracks[-1] >= len(tracks) else slice(len(tracks))


def _track_bytes(model: TrackModel, bits: int) -> int:
    return -(-model.length * bits // 8)


def _word_array(model: TrackModel, bits: int) -> Array:
    return lane_array(_WORDS, len(model.coded), model.length * bits // _WORD + 1, np.int32)


@brief_kernel
def _swap_layout(words: Array, packed: Array, to_packed: bool) -> None:
    """Between (groups, words, 16) and (tracks, words)."""
    tile = local_vectors(LANES, np.int32)
    for group in range(len(words)):
        for start in range(0, words.shape[1], LANES):
            if to_packed:
                transpose(words, (group, start), tile, 0)
                for lane in range(LANES):
                    store(packed, (group * LANES + lane, start), load(tile, lane))
            else:
                for lane in range(LANES):
                    store(tile, lane, load(packed, (group * LANES + lane, start)))
                transpose(tile, 0, words, (group, start))


@inline
def _look_up(key: Lanes, edges: Array, values: Array) -> Lanes:
    """The value at the last edge that `key` reaches."""
    value = broadcast(values, 0)
    # A loop of known length is unrolled, and serves up to three bits.
    for index in range(1, _FEWEST_LEVELS):
        value = where(key >= broadcast(edges, index), broadcast(values, index), value)
    for index in range(_FEWEST_LEVELS, len(values)):
        value = where(key >= broadcast(edges, index), broadcast(values, index), value)
    return value


@inline
def _signed(size: Lanes, sign: Lanes) -> Lanes:
    """Negative where the highest bit of `sign` is set."""
    return bits_float(float_bits(size) | (sign & -(1 << 31)))


@inline
def _nearest_level(size: Lanes, thresholds: Array, levels: Array) -> Lanes:
    """As `_look_up`, for levels that rise. The next sample waits for it, and masks are slow."""
    if len(levels) > _FEWEST_LEVELS:
        return _look_up(size, thresholds, levels)
    level = broadcast(levels, 0)
    for index in range(1, _FEWEST_LEVELS):
        # A level whose threshold is not reached turns negative.
        excess = float_bits(size - broadcast(thresholds, index))
        level = maximum(_signed(broadcast(levels, index), excess), level)
    return level


@inline
def _add_dither(seed: Lanes, guess: Lanes, width: Lanes, dithered: Lanes) -> tuple[Lanes, Lanes]:
    """Triangular: with one uniform draw, the thresholds would still sense the input's grid."""
    seed, one = next_dither(seed)
    seed, other = next_dither(seed)
    return seed, where(dithered, guess + (one + other) * width, guess)


@inline
def _escaped(steps: Lanes, bits: int) -> Lanes:
    """The residual in σ, from cell × 2**bits + code."""
    return (floats(steps) + 0.5) * (2 / (1 << bits))


@inline
def _list_escapes(
    found: Array, count: int, lanes: int, cells: Array, place: int, length: int
) -> int:
    for lane in range(LANES):
        if lanes >> lane & 1:
            found[0, count], found[1, count] = place + lane * length, cells[lane]
            count += 1
    return count


@kernel
def _encode(
    lanes: Array,
    outlier_blocks: Array,
    model: TrackModel,
    coder: _QuantiserTables,
    state: FilterState,
    words: Array,
    found: Array,
    errors: Array,
    moments: Array,
) -> int:
    bits, thresholds, outputs = coder.bits, coder.thresholds, coder.outputs
    predictor, length = model.predictor, model.length
    count, cells = 0, local_vectors(1, np.int32)[0]
    for group in range(len(lanes)):
        first = group * LANES
        order, mean = start_filter(state, predictor, first), mean_of(predictor, first)
        coded, dithered = load(model.coded, first) > 0, load(model.dithered, first) > 0
        seed, word, filled, written = load(model.seeds, first), ints(0), 0, 0
        value = distortion = slope = floats(0)
        for block in range(lanes.shape[1] // SUBBLOCK):
            sigma, width = scale_at(model.sigma, first, block), scale_at(model.step, first, block)
            inverse, tolerance, squares = 1 / sigma, floats(np.inf), floats(0)
            if len(outlier_blocks):
                tolerance = where(
                    load(outlier_blocks, (group, block)) > 0, coder.tolerance, tolerance
                )
            for t in range(block * SUBBLOCK, min(length, (block + 1) * SUBBLOCK)):
                prefetch(lanes, (group, t), PREFETCH_DISTANCE)
                sample = load(lanes, (group, t)) - mean
                guess = predict(state, predictor, first, order, t, value)
                if any_lane(dithered):
                    seed, guess = _add_dither(seed, guess, width, dithered)
                residual = (sample - guess) * inverse
                size = abs(residual)
                level = _nearest_level(size, thresholds, outputs)
                code = ints(_look_up(size, thresholds, coder.codes))
                escapes = ((size > coder.overload) | (abs(size - level) > tolerance)) & coded
                miss = where(escapes, 0, level - size)
                distortion, slope = fma(miss, miss, distortion), fma(miss, size, slope)
                code |= shift_unsigned(float_bits(residual), 31)
                level = _signed(level, float_bits(residual))
                if any_lane(escapes):
                    clamped = minimum(maximum(residual, -MAX_CELL), MAX_CELL)
                    steps = ints(floor(clamped * (1 << (bits - 1))))
                    level = where(escapes, _escaped(steps, bits), level)
                    code = where(escapes, steps & ((1 << bits) - 1), code)
                    store(cells, 0, steps >> bits)
                    count = _list_escapes(
                        found, count, movemask(escapes), cells, first * length + t, length
                    )
                value = guess + level * sigma
                if order:
                    remember(state, t, value)
                error = value - sample
                squares = fma(error, error, squares)

                word |= code << filled
                filled += bits
                if filled >= _WORD:
                    store(words, (group, written), word)
                    filled, written = filled - _WORD, written + 1
                    word = code >> (bits - filled)
            store(errors, (group, block), squares)
        store(words, (group, written), word)
        store(moments, (0, first), distortion / length)
        store(moments, (1, first), slope / length)
    return count


@inline
def _code_at(words: Array, t: int, bits: int) -> Lanes:
    index, used = t * bits >> 5, t * bits & (_WORD - 1)
    code = shift_unsigned(load(words, index), used)
    if used + bits > _WORD:
        code |= load(words, index + 1) << (_WORD - used)
    return code & (1 << bits) - 1


@inline
def _take_escapes(
    escapes: Array,
    upcoming: Array,
    first: int,
    length: int,
    start: int,
    bits: int,
    words: Array,
    levels: Array,
) -> int:
    """Put those of a subblock into its `levels`. Returns the time of the group's next escape.

    `upcoming` has the index of each lane's next one.
    """
    soonest, escaped = length, local_vectors(1, np.float32)
    for lane in range(LANES):
        while upcoming[lane] < escapes.shape[1]:
            t = escapes[0, upcoming[lane]] - (first + lane) * length
            if t >= min(start + SUBBLOCK, length):
                soonest = min(soonest, t)
                break
            steps = ints(escapes[1, upcoming[lane]] << bits) | _code_at(words, t, bits)
            store(escaped, 0, _escaped(steps, bits))
            levels[t - start, lane] = escaped[0, lane]
            upcoming[lane] += 1
    return soonest


@kernel
def _decode(
    words: Array,
    escapes: Array,
    model: TrackModel,
    coder: _QuantiserTables,
    state: FilterState,
    lanes: Array,
) -> None:
    bits, outputs, predictor, length = coder.bits, coder.outputs, model.predictor, model.length
    levels, upcoming = local_vectors(SUBBLOCK, np.float32), local_vectors(1, np.int32)[0]
    passed = 0
    for group in range(len(lanes)):
        first, codes, out = group * LANES, words[group], lanes[group]
        order, mean = start_filter(state, predictor, first), mean_of(predictor, first)
        dithered, seed = load(model.dithered, first) > 0, load(model.seeds, first)
        for lane in range(LANES):
            while passed < escapes.shape[1] and escapes[0, passed] < (first + lane) * length:
                passed += 1
            upcoming[lane] = passed
        value, soonest = floats(0), 0
        for block in range(lanes.shape[1] // SUBBLOCK):
            start, stop = block * SUBBLOCK, min(length, (block + 1) * SUBBLOCK)
            for t in range(start, stop):
                code = _code_at(codes, t, bits)
                size = _look_up(floats(code), coder.codes, outputs)
                store(levels, t - start, _signed(size, code << 31))
            if soonest < stop:
                soonest = _take_escapes(
                    escapes, upcoming, first, length, start, bits, codes, levels
                )

            sigma, width = scale_at(model.sigma, first, block), scale_at(model.step, first, block)
            for t in range(start, stop):
                guess = predict(state, predictor, first, order, t, value)
                if any_lane(dithered):
                    seed, guess = _add_dither(seed, guess, width, dithered)
                value = guess + load(levels, t - start) * sigma
                if order:
                    remember(state, t, value)
                prefetch(out, t, PREFETCH_DISTANCE)
                store(out, t, value + mean)
