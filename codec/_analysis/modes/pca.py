"""The principal components of a frame's tracks, by subspace iteration.

BLAS is not used for the long sums: its threads would compete with ours, and its results depend
on their number.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from ..._dtypes import Array
from ..._model.piecewise import SUBBLOCK
from ..._simd.jit import brief_kernel, inline, kernel
from ..._simd.load_store import (
    PREFETCH_DISTANCE,
    lane_of,
    load,
    local_vectors,
    prefetch,
    reload,
    store,
    transpose,
)
from ..._simd.vector import ACCUMULATORS, LANES, doubles, fma, maximum, rint, where
from ..._simd.workspace import Workspace, per_thread

# The filter's corner is at 0.005 of the sample rate. Slower drift costs a predictor little.
_LEAK = 0.97
# Only modes well above the noise can pay, and those converge in a few rounds. The early rounds
# need only point the right way, so they use few blocks.
_ROUNDS = 3
_EARLY_ROUND_BLOCKS = 64

_FILTERED = Workspace()
_TEMPLATES = Workspace()
_PROJECTED = Workspace()


class Components(NamedTuple):
    """Sixteen components, the strongest first, for tracks divided by their noise."""

    directions: Array  # (tracks, 16), orthonormal: a template is the tracks along one
    loadings: Array  # (tracks, 16): each track's regression on each template
    variances: Array


class _Iteration(NamedTuple):
    directions: Array  # float64, which keeps a weak one orthogonal to a strong one
    rounded: Array  # the same in float32
    products: Array  # of each track with each template
    gram: Array  # (16, 16), of the templates


def principal_components(
    lanes: Array, length: int, inverse_noise: Array, trusted: Array, thinning: int
) -> Components:
    """From every `thinning`th block. Only `trusted` tracks contribute to templates."""
    blocks = length // (SUBBLOCK * thinning)
    filtered = _FILTERED.array((len(lanes), blocks * SUBBLOCK, LANES))
    _high_pass(lanes, thinning, inverse_noise, filtered)
    work = _new_iteration(len(trusted))
    _iterate(
        filtered, trusted, _random_start(len(trusted)), _TEMPLATES.array(filtered.shape[1:]), work
    )
    energies, rotation = np.linalg.eigh(work.gram)
    both = np.empty((2, len(trusted), LANES))
    components = Components(both[0], both[1], np.empty(LANES))
    _rotate(work, energies, np.ascontiguousarray(rotation[:, ::-1]), blocks * SUBBLOCK, components)
    return components


def project(lanes: Array, directions: Array, count: int) -> tuple[Array, float]:
    """(count, time) rounded sums over the tracks, along float32 `directions`. Also the largest."""
    sums, templates = _TEMPLATES.array(lanes.shape[1:]), _PROJECTED.array((count, lanes.shape[1]))
    _project(lanes, directions, 1, sums)
    return templates, _round_templates(sums, templates)


@cache
def _random_start(tracks: int) -> Array:
    return np.random.default_rng(0).standard_normal((tracks, LANES)).astype(np.float32)


@per_thread
def _new_iteration(tracks: int) -> _Iteration:
    singles = np.empty((2, tracks, LANES), np.float32)
    return _Iteration(np.empty((tracks, LANES)), singles[0], singles[1], np.empty((LANES, LANES)))


@brief_kernel
def _rotate(
    work: _Iteration, energies: Array, rotation: Array, samples: int, out: Components
) -> None:
    """To the eigenvectors of the Gram matrix, whose `energies` come weakest first."""
    for mode in range(LANES):
        out.variances[mode] = max(energies[LANES - 1 - mode], 1e-9) / samples
    per_energy = 1 / (load(out.variances, 0) * samples)
    for track in range(len(work.directions)):
        direction = loading = doubles(0)
        for mode in range(LANES):
            direction = fma(load(rotation, mode), work.directions[track, mode], direction)
            loading = fma(load(rotation, mode), work.products[track, mode], loading)
        store(out.directions, track, direction)
        store(out.loadings, track, loading * per_energy)


@brief_kernel
def _round_templates(sums: Array, templates: Array) -> float:
    tile, sizes = local_vectors(LANES, np.float32), local_vectors(1, np.float32)
    store(sizes, 0, 0)
    for start in range(0, len(sums), LANES):
        transpose(sums, start, tile, 0)
        for mode in range(len(templates)):
            whole = rint(load(tile, mode))
            store(templates, (mode, start), whole)
            store(sizes, 0, where(abs(whole) < np.inf, maximum(abs(whole), load(sizes, 0)), np.inf))
    largest = 0.0
    for size in sizes[0]:
        largest = max(largest, size)
    return largest


@inline
def _overlaps(columns: Array, column: int, out: Array) -> None:
    total = load(columns, 0) * columns[0, column]
    for row in range(1, len(columns)):
        total = fma(load(columns, row), columns[row, column], total)
    store(out, 0, total)


@inline
def _orthonormalise(columns: Array) -> None:
    """Modified Gram-Schmidt. A column that depends on those before it becomes 0."""
    work = local_vectors(2, np.float64)
    overlaps, sizes = work[0], work[1]
    for column in range(LANES):
        _overlaps(columns, column, overlaps)
        sizes[column] = own = overlaps[column]
        inverse = 1 / own if own > 1e-18 * sizes[0] else 0.0
        for other in range(LANES):
            overlaps[other] *= inverse if other > column else 0
        overlaps[column] = 1 - np.sqrt(inverse)
        shares = load(overlaps, 0)
        for row in range(len(columns)):
            store(columns, row, fma(shares, -columns[row, column], load(columns, row)))


@kernel
def _high_pass(lanes: Array, thinning: int, factors: Array, filtered: Array) -> None:
    for group in range(len(lanes)):
        factor, level = load(factors, group * LANES), load(lanes, (group, 0))
        for block in range(filtered.shape[1] // SUBBLOCK):
            # Over the blocks that are left out, every fourth sample keeps the level in step.
            start = ((block + 1) * thinning - 1) * SUBBLOCK
            for t in range(block * thinning * SUBBLOCK + 2, start, 4):
                level = fma(level, _LEAK**4, load(lanes, (group, t)) * (1 - _LEAK**4))
            for step in range(SUBBLOCK):
                prefetch(lanes, (group, start + step), PREFETCH_DISTANCE)
                sample = load(lanes, (group, start + step))
                store(filtered, (group, block * SUBBLOCK + step), (sample - level) * factor)
                level = fma(level, _LEAK, sample * (1 - _LEAK))


@kernel
def _project(lanes: Array, directions: Array, skip: int, templates: Array) -> None:
    """In every `skip`th block."""
    sums = local_vectors(ACCUMULATORS, np.float32)
    for t in range(len(templates)):
        store(templates, t, 0)
    for group in range(len(lanes)):
        x = lanes[group]
        for start in range(0, len(templates), SUBBLOCK * skip):
            for t in range(start, start + SUBBLOCK, ACCUMULATORS):
                for row in range(ACCUMULATORS):
                    prefetch(x, t + row, PREFETCH_DISTANCE)
                    store(sums, row, 0)
                for lane in range(LANES):
                    direction = reload(directions, group * LANES + lane)
                    for row in range(ACCUMULATORS):
                        store(sums, row, fma(direction, lane_of(x, t + row, lane), load(sums, row)))
                for row in range(ACCUMULATORS):
                    store(templates, t + row, load(templates, t + row) + load(sums, row))


@inline
def _correlate(lanes: Array, templates: Array, skip: int, products: Array) -> None:
    sums = local_vectors(ACCUMULATORS, np.float32)
    for group in range(len(lanes)):
        x = lanes[group]
        for start in range(0, len(templates), SUBBLOCK * skip):
            for first in range(0, LANES, ACCUMULATORS):
                for lane in range(ACCUMULATORS):
                    store(sums, lane, 0)
                for t in range(start, start + SUBBLOCK):
                    row = reload(templates, t)
                    for lane in range(ACCUMULATORS):
                        store(sums, lane, fma(row, lane_of(x, t, first + lane), load(sums, lane)))
                for lane in range(ACCUMULATORS):
                    track = group * LANES + first + lane
                    store(products, track, load(products, track) + load(sums, lane))


@kernel
def _iterate(
    filtered: Array, trusted: Array, start: Array, templates: Array, work: _Iteration
) -> None:
    """From random products to directions, and on to better products."""
    directions, rounded, products, gram = work
    early_skip = max(1, len(templates) // SUBBLOCK // _EARLY_ROUND_BLOCKS)
    for done in range(1, _ROUNDS + 1):
        source = products if done > 1 else start
        for track in range(len(trusted)):
            store(directions, track, load(source, track) * np.float32(trusted[track]))
        _orthonormalise(directions)
        for track in range(len(trusted)):
            store(rounded, track, load(directions, track))
            store(products, track, 0)
        skip = early_skip if done < _ROUNDS else 1
        _project(filtered, rounded, skip, templates)
        _correlate(filtered, templates, skip, products)
    for mode in range(LANES):
        total = doubles(0)
        for track in range(len(trusted)):
            total = fma(doubles(load(products, track)), directions[track, mode], total)
        store(gram, mode, total)
