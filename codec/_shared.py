"""Shared modes as a frame stores them: a few templates, and each track's weight on each."""

from typing import NamedTuple, Self

import numpy as np

from ._jit import kernel
from ._lanes import LANES, floats
from ._memory import get, put
from ._samples import Array
from ._signal import Signal
from ._tables import TableReader, TableWriter, within
from ._transfer import lane_array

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
        exponents = (self.mode_exponents[:, None] + self.track_exponents).astype(np.int32)
        result: Array = np.ldexp(self.counts.astype(np.float32), exponents, order="C")
        return result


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
        limits = (-MAX_WEIGHT_EXPONENT, MAX_WEIGHT_EXPONENT)
        mode_exponents = within("weight", tables.line(np.ones(count)), *limits)
        track_exponents = within("weight", tables.line(coded), *limits)
        counts = within("weight", tables.table(count, count * coded), -MAX_WEIGHT, MAX_WEIGHT)
        used, seeds = first_lanes(count), np.zeros(LANES, np.int32)
        templates = Signal.read(tables, used, length, seeds, fixed_rate=False)
        return cls(templates, Weights(counts, mode_exponents, track_exponents))


def first_lanes(count: int) -> Array:
    return (np.arange(LANES) < count).astype(np.int32)


def shared_signal(templates: Array, weights: Array, purpose: str = "shared") -> Array:
    """Σ weight × template for every track, from (time, 16) templates and (modes, tracks) weights."""
    shared = lane_array(purpose, weights.shape[1], len(templates))
    _expand(templates, weights, shared)
    return shared


@kernel
def _expand(templates: Array, weights: Array, shared: Array) -> None:
    for group in range(len(shared)):
        for t in range(0, len(templates), 4):
            a = b = c = d = floats(0)
            for mode in range(len(weights)):
                weight = get(weights, (mode, group * LANES))
                a, b = a + weight * templates[t, mode], b + weight * templates[t + 1, mode]
                c, d = c + weight * templates[t + 2, mode], d + weight * templates[t + 3, mode]
            put(shared, (group, t), a)
            put(shared, (group, t + 1), b)
            put(shared, (group, t + 2), c)
            put(shared, (group, t + 3), d)
