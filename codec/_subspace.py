"""The strongest patterns that tracks share, by subspace iteration.

BLAS is not used: its threads would compete with ours, and its sums depend on their number.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from ._jit import kernel
from ._lanes import LANES, floats, fused
from ._memory import get, put, workspace
from ._samples import Array
from ._schedule import BLOCK

# The filter's corner is at 0.005 of the sample rate. Slower drift costs a predictor little.
_LEAK = 0.97
_THINNING = (4, 2, 1)


class Patterns(NamedTuple):
    """Sixteen patterns, the strongest first, for tracks divided by their noise."""

    directions: Array  # (tracks, 16), orthonormal: a template is the tracks along one
    loadings: Array  # (tracks, 16): each track's regression on each template
    variances: Array


def find_patterns(lanes: Array, length: int, inverse_noise: Array, trusted: Array) -> Patterns:
    """Only `trusted` tracks contribute to templates."""
    filtered = workspace("shared", lanes.shape)
    _high_pass(lanes, length, inverse_noise, filtered)
    products = _random_start(len(trusted))
    for thinning in _THINNING:
        directions = np.linalg.qr(products * trusted[:, None])[0] * trusted[:, None]
        templates = project(filtered, directions, thinning)
        products = np.empty(directions.shape, np.float32)
        _correlate(filtered, templates, thinning, products)
    gram = np.einsum("ti,tj->ij", directions, products)
    energies, rotation = np.linalg.eigh((gram + gram.T) / 2)
    energies, rotation = np.maximum(energies[::-1], 1e-9), rotation[:, ::-1]
    directions, products = (np.einsum("ti,ij->tj", a, rotation) for a in (directions, products))
    return Patterns(directions, products / energies, energies / length)


def project(lanes: Array, directions: Array, thinning: int = 1) -> Array:
    """(time, 16) sums over the tracks, in every `thinning`th block."""
    templates = workspace("templates", lanes.shape[1:])
    _project(lanes, directions.astype(np.float32, order="C"), thinning, templates)
    return templates


@cache
def _random_start(tracks: int) -> Array:
    return np.random.default_rng(0).standard_normal((tracks, LANES))


@kernel
def _high_pass(lanes: Array, length: int, factors: Array, filtered: Array) -> None:
    for group in range(len(lanes)):
        factor, level = get(factors, group * LANES), get(lanes, (group, 0))
        for t in range(length):
            sample = get(lanes, (group, t))
            put(filtered, (group, t), (sample - level) * factor)
            level = fused(level, _LEAK, sample * (1 - _LEAK))
        for t in range(length, lanes.shape[1]):
            put(filtered, (group, t), 0)


@kernel
def _project(lanes: Array, directions: Array, thinning: int, templates: Array) -> None:
    for group in range(len(lanes)):
        x = lanes[group]
        for start in range(0, len(templates), BLOCK * thinning):
            for t in range(start, start + BLOCK, 4):
                a = b = c = d = floats(0)
                if group:
                    a, b = get(templates, t), get(templates, t + 1)
                    c, d = get(templates, t + 2), get(templates, t + 3)
                for lane in range(LANES):
                    direction = get(directions, group * LANES + lane)
                    a, b = fused(direction, x[t, lane], a), fused(direction, x[t + 1, lane], b)
                    c, d = fused(direction, x[t + 2, lane], c), fused(direction, x[t + 3, lane], d)
                put(templates, t, a)
                put(templates, t + 1, b)
                put(templates, t + 2, c)
                put(templates, t + 3, d)


@kernel
def _correlate(lanes: Array, templates: Array, thinning: int, products: Array) -> None:
    for track in range(len(products)):
        put(products, track, 0)
    for group in range(len(lanes)):
        x = lanes[group]
        for start in range(0, len(templates), BLOCK * thinning):
            for lane in range(0, LANES, 4):
                a = b = c = d = floats(0)
                for step in range(BLOCK):
                    t = start + step
                    row = get(templates, t)
                    a, b = fused(row, x[t, lane], a), fused(row, x[t, lane + 1], b)
                    c, d = fused(row, x[t, lane + 2], c), fused(row, x[t, lane + 3], d)
                track = group * LANES + lane
                put(products, track, get(products, track) + a)
                put(products, track + 1, get(products, track + 1) + b)
                put(products, track + 2, get(products, track + 2) + c)
                put(products, track + 3, get(products, track + 3) + d)
