"""Shared modes as a frame stores them: a few templates, and each track's weight on each."""

from typing import NamedTuple, Self

import numpy as np

from .._dtypes import Array
from .._model.golomb import TableReader, TableWriter, ValueRange
from .._model.interleave import lane_array
from .._simd.jit import kernel
from .._simd.load_store import PREFETCH_DISTANCE, broadcast, load, prefetch, store
from .._simd.vector import LANES, floats
from .._simd.workspace import Workspace
from .signal import CodedSignal

MAX_MODES = LANES
MAX_WEIGHT = 1 << 23
MAX_WEIGHT_EXPONENT = 40
NO_MODES = np.empty((0, 0, LANES), np.float32)

_SHARED = Workspace()


class ModeWeights(NamedTuple):
    """A weight is its count × 2**(its mode's exponent + its track's exponent)."""

    counts: Array  # (modes, tracks)
    mode_exponents: Array
    track_exponents: Array

    def values(self) -> Array:
        exponents = np.add.outer(self.mode_exponents, self.track_exponents, dtype=np.int32)
        values: Array = np.ldexp(self.counts.astype(np.float32), exponents)
        return values

    def first(self, modes: int) -> "ModeWeights":
        return ModeWeights(self.counts[:modes], self.mode_exponents[:modes], self.track_exponents)


class Modes(NamedTuple):
    templates: CodedSignal
    weights: ModeWeights

    def write(self, tables: TableWriter, coded: Array) -> None:
        counts, mode_exponents, track_exponents = self.weights
        tables.table(mode_exponents)
        tables.table(track_exponents, coded)
        tables.table(counts, len(counts) * coded)
        self.templates.write(tables, fixed_rate=False)

    @classmethod
    def read(cls, tables: TableReader, count: int, coded: Array, length: int) -> Self:
        exponents = ValueRange.around_zero("weight", MAX_WEIGHT_EXPONENT)
        mode_exponents = tables.line(np.ones(count), exponents)
        track_exponents = tables.line(coded, exponents)
        counts = tables.table(count, count * coded, ValueRange.around_zero("weight", MAX_WEIGHT))
        used, seeds = first_lanes(count), np.zeros(LANES, np.int32)
        templates = CodedSignal.read(tables, used, length, seeds, fixed_rate=False)
        return cls(templates, ModeWeights(counts, mode_exponents, track_exponents))


def first_lanes(count: int) -> Array:
    return (np.arange(LANES) < count).astype(np.int32)


def shared_signal(templates: Array, weights: Array) -> Array:
    """Each track's Σ weight × template, from (time, 16) templates and (modes, tracks) weights."""
    shared = lane_array(_SHARED, weights.shape[1], len(templates))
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
                weight = load(weights, (mode, group * LANES))
                even += weight * broadcast(templates, (t, mode))
                odd += weight * broadcast(templates, (t + 1, mode))
            if len(lanes):
                prefetch(lanes, (group, t), PREFETCH_DISTANCE)
                prefetch(lanes, (group, t + 1), PREFETCH_DISTANCE)
                even, odd = load(lanes, (group, t)) + even, load(lanes, (group, t + 1)) + odd
            prefetch(out, (group, t), PREFETCH_DISTANCE)
            prefetch(out, (group, t + 1), PREFETCH_DISTANCE)
            store(out, (group, t), even)
            store(out, (group, t + 1), odd)
