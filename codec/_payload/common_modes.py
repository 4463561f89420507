"""Shared modes as a frame stores them: a few templates, and each track's weight on each."""

from typing import NamedTuple, Self

import numpy as np

from .._dtypes import Array, power_of_two
from .._model.golomb import Limits, TableReader, TableWriter
from .._model.interleave import lane_array
from .._simd.jit import kernel
from .._simd.load_store import AHEAD, foresee, get, put, repeat
from .._simd.vector import LANES, floats
from .signal import Signal

MAX_MODES = LANES
MAX_WEIGHT = 1 << 23
MAX_WEIGHT_EXPONENT = 40
NO_MODES = np.empty((0, 0, LANES), np.float32)


class Weights(NamedTuple):
    """A weight is its count × 2**(its mode's exponent + its track's exponent)."""

    counts: Array  # (modes, tracks)
    mode_exponents: Array
    track_exponents: Array

    def values(self) -> Array:
        steps = power_of_two(self.mode_exponents)[:, None] * power_of_two(self.track_exponents)
        return np.ascontiguousarray(self.counts * steps, np.float32)


class Modes(NamedTuple):
    templates: Signal
    weights: Weights

    def write(self, tables: TableWriter, coded: Array) -> None:
        counts, mode_exponents, track_exponents = self.weights
        tables.table(mode_exponents)
        tables.table(track_exponents, coded)
        tables.table(counts, len(counts) * coded)
        self.templates.write(tables, fixed_rate=False)

    @classmethod
    def read(cls, tables: TableReader, count: int, coded: Array, length: int) -> Self:
        exponents = Limits.around_zero("weight", MAX_WEIGHT_EXPONENT)
        mode_exponents = tables.line(np.ones(count), exponents)
        track_exponents = tables.line(coded, exponents)
        counts = tables.table(count, count * coded, Limits.around_zero("weight", MAX_WEIGHT))
        used, seeds = first_lanes(count), np.zeros(LANES, np.int32)
        templates = Signal.read(tables, used, length, seeds, fixed_rate=False)
        return cls(templates, Weights(counts, mode_exponents, track_exponents))


def first_lanes(count: int) -> Array:
    return (np.arange(LANES) < count).astype(np.int32)


def shared_signal(templates: Array, weights: Array) -> Array:
    """Each track's Σ weight × template, from (time, 16) templates and (modes, tracks) weights."""
    shared = lane_array("shared", weights.shape[1], len(templates))
    add_modes(NO_MODES, templates, weights, shared)
    return shared


def add_modes(lanes: Array, templates: Array, weights: Array, out: Array) -> None:
    """`out` = `lanes` + Σ weight × template. `out` may be `lanes`, which may be NO_MODES."""
    _add_modes(lanes, templates, np.ascontiguousarray(weights), out)


@kernel
def _add_modes(lanes: Array, templates: Array, weights: Array, out: Array) -> None:
    for group in range(len(out)):
        for t in range(0, len(templates), 2):
            even = odd = floats(0)
            for mode in range(len(weights)):
                weight = get(weights, (mode, group * LANES))
                even += weight * repeat(templates, (t, mode))
                odd += weight * repeat(templates, (t + 1, mode))
            if len(lanes):
                foresee(lanes, (group, t), AHEAD)
                foresee(lanes, (group, t + 1), AHEAD)
                even, odd = get(lanes, (group, t)) + even, get(lanes, (group, t + 1)) + odd
            foresee(out, (group, t), AHEAD)
            foresee(out, (group, t + 1), AHEAD)
            put(out, (group, t), even)
            put(out, (group, t + 1), odd)
