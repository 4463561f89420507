"""Each track's partner in its frame: the one with which it most clearly shares noise."""

import math

import numpy as np

from ..._dtypes import Array
from ..._simd.jit import inline
from ..._simd.load_store import lane_of, load, local_vectors, store, transpose
from ..._simd.vector import (
    ACCUMULATORS,
    LANES,
    Lanes,
    floats,
    fma,
    ints,
    maximum,
    minimum,
    pair_products,
    rint,
    where,
)

# χ² of a partner's correlations, less 2 ln(tracks). Chance exceeds it for under one track in 100.
_PARTNER_SCORE = 20
# Partners are sought in int16, which takes half the time, with each band's spectrum of this length.
_LENGTH = 2.0**14


@inline
def _whole(value: Lanes) -> Lanes:
    return ints(rint(minimum(maximum(value, -_LENGTH), _LENGTH)))


@inline
def _pack_bins(x: Array, edges: Array, scales: Array, packed: Array) -> None:
    """A bin's two parts share a lane. Every second bin tells nearly as much as all."""
    for group in range(len(x)):
        place = 0
        for band in range(len(edges) - 1):
            scale = load(scales, (band, group * LANES)) * _LENGTH
            for row in range(2 * edges[band], 2 * edges[band + 1], 4):
                real, imaginary = load(x, (group, row)) * scale, load(x, (group, row + 1)) * scale
                store(packed, (group, place), _whole(imaginary) << 16 | _whole(real) & 0xFFFF)
                place += 1


@inline
def _score_pairs(own: Array, theirs: Array, edges: Array, freedom: Array, scores: Array) -> None:
    """Row i of `scores` is for the `own` group's tracks with their track i."""
    sums, stop = local_vectors(ACCUMULATORS, np.int32), 0
    for lane in range(LANES):
        store(scores, lane, 0)
    for band in range(len(edges) - 1):
        start, stop = stop, stop + (edges[band + 1] - edges[band] + 1) // 2
        for first in range(0, LANES, ACCUMULATORS):
            for lane in range(ACCUMULATORS):
                store(sums, lane, 0)
            for row in range(start, stop):
                value = load(own, row)
                for lane in range(ACCUMULATORS):
                    product = pair_products(value, lane_of(theirs, row, first + lane))
                    store(sums, lane, load(sums, lane) + product)
            for lane in range(ACCUMULATORS):
                r = floats(load(sums, lane)) * (2 / _LENGTH**2)
                # About -ln(1 - r²), which lets a short track show a close partner.
                evidence = r * r / maximum(1 - r * r * 0.75, 0.25)
                store(
                    scores, first + lane, fma(evidence, freedom[band], load(scores, first + lane))
                )


@inline
def _keep_best(scores: Array, group: int, other: int, bests: Array, partners: Array) -> None:
    best, partner = load(bests, group), load(partners, group * LANES)
    for lane in range(LANES):
        score = load(scores, lane)
        best, partner = maximum(score, best), where(score > best, other * LANES + lane, partner)
    store(bests, group, best)
    store(partners, group * LANES, partner)


@inline
def find_partners(
    x: Array,
    edges: Array,
    scales: Array,
    freedom: Array,
    packed: Array,
    bests: Array,
    partners: Array,
) -> None:
    """The track whose squared correlations, summed over the bands, are the most significant, or -1.

    `x` has two rows for each bin, which `scales` bring to a length of 1 in each band.
    """
    scores, swapped = local_vectors(LANES, np.float32), local_vectors(LANES, np.float32)
    for group in range(len(x)):
        store(partners, group * LANES, -1)
        store(bests, group, 2 * math.log(len(partners)) + _PARTNER_SCORE)
    _pack_bins(x, edges, scales, packed)
    for group in range(len(x)):
        for other in range(group, len(x)):
            _score_pairs(packed[group], packed[other], edges, freedom, scores)
            for lane in range(LANES if other == group else 0):
                scores[lane, lane] = 0
            # A pair's score serves both of its tracks.
            transpose(scores, 0, swapped, 0)
            _keep_best(scores, group, other, bests, partners)
            _keep_best(swapped, other, group, bests, partners)
