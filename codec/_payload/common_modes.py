"""Shared modes as a frame stores them: a few templates, and each track's weight on each.

Templates are (modes, time). To be coded, each may be *folded* into several tracks, so that a few
templates fill more of the sixteen lanes for a shorter time.
"""

from typing import NamedTuple, Self

import numpy as np

from .._coders.ectcq import decode_lattice
from .._container.partition import SHORTEST_CODED_TRACK
from .._container.records import damaged
from .._dtypes import Array
from .._model.golomb import TableReader, TableWriter, ValueRange
from .._model.interleave import lane_array
from .._model.piecewise import SUBBLOCK, subblocks_in
from .._simd.jit import brief_kernel, kernel
from .._simd.load_store import PREFETCH_DISTANCE, broadcast, load, local_vectors, prefetch, store
from .._simd.vector import ACCUMULATORS, LANES
from .._simd.workspace import Workspace
from .signal import CodedSignal

MAX_MODES = LANES
MAX_WEIGHT = 1 << 23
MAX_WEIGHT_EXPONENT = 40
NO_MODES = np.empty((0, 0, LANES), np.float32)

_SHARED = Workspace()
_FOLDED = Workspace()
_UNFOLDED = Workspace()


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

    @property
    def folds(self) -> int:
        return int(np.count_nonzero(self.templates.model.coded)) // len(self.weights.counts)

    def decode(self, length: int) -> Array:
        """The templates, in a workspace."""
        model, escapes, codes = self.templates
        folded = decode_lattice(codes, escapes, NO_MODES, model, _FOLDED)[0]
        templates = _UNFOLDED.array((len(self.weights.counts), subblocks_in(length) * SUBBLOCK))
        _unfold(folded, model.length, length, templates)
        return templates

    def write(self, tables: TableWriter, coded: Array) -> None:
        counts, mode_exponents, track_exponents = self.weights
        tables.number(len(counts) + MAX_MODES * (self.folds - 1))
        tables.table(mode_exponents)
        tables.table(track_exponents, coded)
        tables.table(counts, len(counts) * coded)
        self.templates.write(tables, fixed_rate=False)

    @classmethod
    def read(cls, tables: TableReader, coded: Array, length: int, may_fold: bool) -> Self | None:
        if not (number := tables.number("number of modes", MAX_MODES * (LANES if may_fold else 1))):
            return None
        folds, count = (part + 1 for part in divmod(number - 1, MAX_MODES))
        if count * folds > LANES or (fold_length := -(-length // folds)) < SHORTEST_CODED_TRACK:
            raise damaged("a frame folds its templates too often")
        exponents = ValueRange.around_zero("weight", MAX_WEIGHT_EXPONENT)
        mode_exponents = tables.line(np.ones(count, np.int32), exponents)
        track_exponents = tables.line(coded, exponents)
        counts = tables.table(count, count * coded, ValueRange.around_zero("weight", MAX_WEIGHT))
        used, seeds = first_lanes(count * folds), np.zeros(LANES, np.int32)
        templates = CodedSignal.read(tables, used, fold_length, seeds, fixed_rate=False)
        return cls(templates, ModeWeights(counts, mode_exponents, track_exponents))


def first_lanes(count: int) -> Array:
    lanes = np.zeros(LANES, np.int32)
    lanes[:count] = 1
    return lanes


@brief_kernel
def _unfold(folded: Array, fold_length: int, length: int, templates: Array) -> None:
    lane = 0
    for template in templates:
        for start in range(0, length, fold_length):
            fold = template[start : min(start + fold_length, length)]
            for t in range(len(fold)):
                fold[t] = folded[t, lane]
            lane += 1
        template[length:] = 0


def shared_signal(templates: Array, weights: Array) -> Array:
    """Each track's Σ weight × template, from (modes, tracks) weights."""
    shared = lane_array(_SHARED, weights.shape[1], templates.shape[1])
    add_modes(NO_MODES, templates, weights, shared)
    return shared


def add_modes(lanes: Array, templates: Array, weights: Array, out: Array) -> None:
    """`out` = `lanes` + Σ weight × template. `out` may be `lanes`, which may be NO_MODES."""
    _add_modes(lanes, templates, np.ascontiguousarray(weights), out)


@kernel
def _add_modes(lanes: Array, templates: Array, weights: Array, out: Array) -> None:
    sums = local_vectors(ACCUMULATORS, np.float32)
    for group in range(len(out)):
        for start in range(0, out.shape[1], ACCUMULATORS):
            for step in range(ACCUMULATORS):
                store(sums, step, 0)
            for mode in range(len(weights)):
                weight = load(weights, (mode, group * LANES))
                for step in range(ACCUMULATORS):
                    term = weight * broadcast(templates, (mode, start + step))
                    store(sums, step, load(sums, step) + term)
            for step in range(ACCUMULATORS):
                place, total = (group, start + step), load(sums, step)
                if len(lanes):
                    prefetch(lanes, place, PREFETCH_DISTANCE)
                    total = load(lanes, place) + total
                prefetch(out, place, PREFETCH_DISTANCE)
                store(out, place, total)
