"""The strongest patterns that tracks share, by subspace iteration.

BLAS is not used for the long sums: its threads would compete with ours, and its results depend
on their number.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from .._dtypes import Array
from .._model.piecewise import BLOCK
from .._simd.jit import inline, kernel
from .._simd.load_store import AHEAD, foresee, get, put, repeat, workspace
from .._simd.vector import LANES, floats, fused

# The filter's corner is at 0.005 of the sample rate. Slower drift costs a predictor little.
_LEAK = 0.97
_ROUNDS = 3
_EARLY_ROUND_BLOCKS = 64


class Patterns(NamedTuple):
    """Sixteen patterns, the strongest first, for tracks divided by their noise."""

    directions: Array  # (tracks, 16), orthonormal: a template is the tracks along one
    loadings: Array  # (tracks, 16): each track's regression on each template
    variances: Array


def find_patterns(
    lanes: Array, length: int, inverse_noise: Array, trusted: Array, thinning: int
) -> Patterns:
    """From every `thinning`th block. Only `trusted` tracks contribute to templates."""
    blocks = length // (BLOCK * thinning)
    filtered = workspace("filtered", (len(lanes), blocks * BLOCK, LANES))
    _high_pass(lanes, thinning, inverse_noise, filtered)
    products, mask = _random_start(len(trusted)), trusted[:, None].astype(float)
    for remaining in reversed(range(_ROUNDS)):
        skip = max(1, blocks // _EARLY_ROUND_BLOCKS) if remaining else 1
        directions = products * mask
        _orthonormalise(directions, np.empty((2, LANES)))
        templates = project(filtered, directions, skip)
        products = np.zeros(directions.shape, np.float32)
        _correlate(filtered, templates, skip, products)
    # Products this small stay on one thread.
    gram = directions.T @ products
    energies, rotation = np.linalg.eigh(gram)
    energies, rotation = np.maximum(energies[::-1], 1e-9), rotation[:, ::-1].copy()
    return Patterns(
        directions @ rotation, products @ rotation / energies, energies / (blocks * BLOCK)
    )


def project(lanes: Array, directions: Array, skip: int = 1) -> Array:
    """(time, 16) sums over the tracks, in every `skip`th block."""
    templates = workspace("templates", lanes.shape[1:])
    templates[:] = 0
    _project(lanes, directions.astype(np.float32, order="C"), skip, templates)
    return templates


@cache
def _random_start(tracks: int) -> Array:
    return np.random.default_rng(0).standard_normal((tracks, LANES))


@inline
def _overlaps(columns: Array, column: int, out: Array) -> None:
    total = get(columns, 0) * columns[0, column]
    for row in range(1, len(columns)):
        total = fused(get(columns, row), columns[row, column], total)
    put(out, 0, total)


@kernel
def _orthonormalise(columns: Array, work: Array) -> None:
    """Modified Gram-Schmidt. A column that depends on those before it becomes 0."""
    overlaps, sizes = work[0], work[1]
    for column in range(LANES):
        _overlaps(columns, column, overlaps)
        sizes[column] = own = overlaps[column]
        inverse = 1 / own if own > 1e-18 * sizes[0] else 0.0
        for other in range(LANES):
            overlaps[other] *= inverse if other > column else 0
        overlaps[column] = 1 - np.sqrt(inverse)
        shares = get(overlaps, 0)
        for row in range(len(columns)):
            put(columns, row, fused(shares, -columns[row, column], get(columns, row)))


@kernel
def _high_pass(lanes: Array, thinning: int, factors: Array, filtered: Array) -> None:
    for group in range(len(lanes)):
        factor, level = get(factors, group * LANES), get(lanes, (group, 0))
        for block in range(filtered.shape[1] // BLOCK):
            # Over the blocks that are left out, every fourth sample keeps the level in step.
            start = ((block + 1) * thinning - 1) * BLOCK
            for t in range(block * thinning * BLOCK + 2, start, 4):
                level = fused(level, _LEAK**4, get(lanes, (group, t)) * (1 - _LEAK**4))
            for step in range(BLOCK):
                foresee(lanes, (group, start + step), AHEAD)
                sample = get(lanes, (group, start + step))
                put(filtered, (group, block * BLOCK + step), (sample - level) * factor)
                level = fused(level, _LEAK, sample * (1 - _LEAK))


@kernel
def _project(lanes: Array, directions: Array, skip: int, templates: Array) -> None:
    for group in range(len(lanes)):
        x = lanes[group]
        for start in range(0, len(templates), BLOCK * skip):
            for t in range(start, start + BLOCK, 4):
                for row in range(4):
                    foresee(x, t + row, AHEAD)
                a = b = c = d = floats(0)
                for lane in range(LANES):
                    direction = get(directions, group * LANES + lane)
                    a, b = (
                        fused(direction, repeat(x, (t, lane)), a),
                        fused(direction, repeat(x, (t + 1, lane)), b),
                    )
                    c, d = (
                        fused(direction, repeat(x, (t + 2, lane)), c),
                        fused(direction, repeat(x, (t + 3, lane)), d),
                    )
                put(templates, t, get(templates, t) + a)
                put(templates, t + 1, get(templates, t + 1) + b)
                put(templates, t + 2, get(templates, t + 2) + c)
                put(templates, t + 3, get(templates, t + 3) + d)


@kernel
def _correlate(lanes: Array, templates: Array, skip: int, products: Array) -> None:
    for group in range(len(lanes)):
        x = lanes[group]
        for start in range(0, len(templates), BLOCK * skip):
            for lane in range(0, LANES, 4):
                a = b = c = d = floats(0)
                for step in range(BLOCK):
                    t = start + step
                    row = get(templates, t)
                    a, b = (
                        fused(row, repeat(x, (t, lane)), a),
                        fused(row, repeat(x, (t, lane + 1)), b),
                    )
                    c, d = (
                        fused(row, repeat(x, (t, lane + 2)), c),
                        fused(row, repeat(x, (t, lane + 3)), d),
                    )
                track = group * LANES + lane
                put(products, track, get(products, track) + a)
                put(products, track + 1, get(products, track + 1) + b)
                put(products, track + 2, get(products, track + 2) + c)
                put(products, track + 3, get(products, track + 3) + d)
