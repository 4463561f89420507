"""One long spectrum of each track, and its level between the lines in each broad band.

Welch's short segments smear a comb of lines into a continuum. One transform of up to 4096 samples,
under Nuttall's window, keeps each line within four bins, and its leakage 93 dB down.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from ..._dtypes import Array
from ..._model.piecewise import SUBBLOCK
from ..._simd.approx import quantile, rough_log2
from ..._simd.jit import inline, kernel
from ..._simd.load_store import PREFETCH_DISTANCE, broadcast, load, prefetch, store
from ..._simd.vector import LANES, Lanes, any_lane, floats, fma, maximum, minimum, sqrt, where
from ..._simd.workspace import Workspace, per_thread
from .fft import FftPlan, fft, fft_plan

LONGEST = 4096
# Under Nuttall's window, this many neighbouring bins are worth one independent one.
BINS_PER_MODE = 2.8
# Of the clipped mean against a plain one, as measured on white noise.
EFFICIENCY = 0.55
# Bins above three times the level are left out, which leaves this share of a noise's mean.
_CLIP, _CLIPPED_MEAN = 3.0, 0.8428
# The 25% quantile of an exponential distribution, from which the clipping starts.
_QUARTILE = 0.2877
_CLIPPING_ROUNDS = 3
# On a slope each round would climb to louder bins. On flat noise the later ones move by about 5%.
_MOST_CLIMB = 1.12
# Noise reaches this many times its level in one bin of 160,000. So a bin above it is a line.
_LINE, _LINE_REACH = 12.0, 3
# The skirts of dense lines pass the clipping. On combs they raised the level by about this much,
# times the square of the share of the bins that are blanked.
_SKIRTS = 0.25
# With fewer independent bins a band's level scatters by over half, and is not used.
_FEWEST_MODES = 6
_TINY = 2.0**-80
_COUNTING = np.arange(1, LANES + 1, dtype=np.float32)

_TRANSFORM = Workspace()
_SPECTRA = Workspace()
_POWER = Workspace()


class BandPlan(NamedTuple):
    transform: FftPlan  # of half the size: even and odd samples are its real and imaginary parts
    cosines: Array
    sines: Array
    scales: Array  # these undo the differencing
    edges: Array  # band b is the bins from edges[b] up to edges[b + 1]


class TrackSpectra(NamedTuple):
    """`levels`, `scatter` and `modes` are (bands, tracks)."""

    amplitudes: Array
    """(groups, bins, real and imaginary, 16), over the root of the band's level. 0 on lines."""
    levels: Array
    """Variances, or inf where the band cannot be measured."""
    scatter: Array
    """The variance of a level's logarithm."""
    modes: Array
    """The number of independent bins that are not blanked."""
    line_ratio: Array
    """The mean power in the highest band, over its level."""
    entropy: Array
    """The mean log2 of the power: twice the bits that an ideal coder needs, less a constant."""
    edges: Array


class BandScratch(NamedTuple):
    power: Array
    weights: Array


@per_thread
def band_scratch(bins: int) -> BandScratch:
    return BandScratch(*_POWER.array((2, bins, LANES)))


def measure_spectra(
    lanes: Array, noisy: Array, gates: Array, edges: tuple[float, ...]
) -> TrackSpectra:
    """Of the subblocks where `gates` is 1. `edges` are fractions of the sample rate."""
    groups, blocks, _ = gates.shape
    size = min(LONGEST, 1 << (blocks * SUBBLOCK - 1).bit_length())
    plan = _band_plan(size, edges)
    bins, tracks = int(plan.edges[-1]), groups * LANES
    levels, scatter, modes = np.empty((3, len(edges) - 1, tracks), np.float32)
    line_ratio, entropy = np.empty((2, tracks), np.float32)
    amplitudes = _SPECTRA.array((groups, bins, 2, LANES))
    result = TrackSpectra(amplitudes, levels, scatter, modes, line_ratio, entropy, plan.edges)
    window, z = np.empty(min(blocks * SUBBLOCK, size), np.float32), _TRANSFORM.array((size, LANES))
    _measure(lanes, noisy, gates, plan, window, z, band_scratch(bins), result)
    return result


@cache
def _band_plan(size: int, edges: tuple[float, ...]) -> BandPlan:
    angles = 2 * np.pi * np.arange(size // 2) / size
    scales = 0.25 / np.sin(np.maximum(angles, angles[1]) / 2)
    cosines, sines, scales = np.array([np.cos(angles), -np.sin(angles), scales], np.float32)
    bins = np.clip(np.rint(np.multiply(edges, size)), 1, size // 2).astype(np.int64)
    return BandPlan(fft_plan(size // 2), cosines, sines, scales, bins)


@inline
def _nuttall(place: Lanes) -> Lanes:
    """For `place` from 0 to 1: a cubic in sin²(π place), whose sine is a series in `q`."""
    q = place * (1 - place)
    sine = q * fma(fma(fma(q, 0.20483, 1.11547), q, np.pi), q, np.pi)
    square = sine * sine
    return square * fma(fma(square, 0.403328, 0.548864), square, 0.047808)


@inline
def _open_window(window: Array) -> None:
    """The window where a gate is open throughout, as most are."""
    for t in range(0, len(window), LANES):
        store(window, t, _nuttall((load(_COUNTING, 0) + t) * (1 / len(window))))


@inline
def _window(
    x: Array, noisy: Array, gate: Array, open_window: Array, z: Array
) -> tuple[Lanes, Lanes]:
    """Fill `z` with windowed differences, in which drift cannot leak.

    The window is stretched over the open part of the gate, whose edges a spline rounds off.
    Returns its energy on real samples, and the number of bins that are worth one.
    """
    blocks = len(open_window) // SUBBLOCK
    start = (len(gate) - blocks) // 2
    total = floats(_TINY)
    for block in range(start, start + blocks):
        total += load(gate, block)
    stride, opened = 1 / (total * SUBBLOCK), floats(0)
    energy = fourth = floats(_TINY)
    previous, is_gated = load(x, start * SUBBLOCK), any_lane(total < blocks)
    for index in range(blocks):
        block = start + index
        now = load(gate, block)
        before = load(gate, max(block - 1, start)) - now
        after = load(gate, min(block + 1, start + blocks - 1)) - now
        squares = floats(0)
        for step in range(SUBBLOCK):
            t = index * SUBBLOCK + step
            weight, sample = broadcast(open_window, t), load(x, block * SUBBLOCK + step)
            if is_gated:
                part = (step + 0.5) / SUBBLOCK
                height = fma(before, (1 - part) ** 2 / 2, fma(after, part**2 / 2, now))
                opened += height
                weight = _nuttall(opened * stride) * height
            prefetch(x, block * SUBBLOCK + step, PREFETCH_DISTANCE)
            store(z, t, (sample - previous) * weight)
            previous, squares = sample, fma(weight, weight, squares)
        energy, fourth = fma(squares, load(noisy, block), energy), fma(squares, squares, fourth)
    for t in range(len(open_window), len(z)):
        store(z, t, 0)
    return energy, fourth / energy / energy * (len(z) / SUBBLOCK)


@inline
def _untangle(z: Array, plan: BandPlan, norm: Lanes, amplitudes: Array, work: BandScratch) -> Lanes:
    """The real samples' spectrum from that of their pairs. Returns the mean log2 of its power."""
    places, logs = plan.transform.places, floats(0)
    for k in range(plan.edges[0], plan.edges[-1]):
        up, down = places[k], places[len(places) - k]
        a, b, c, d = load(z, up), load(z, up + 1), load(z, down), load(z, down + 1)
        cos, sin, scale = plan.cosines[k], plan.sines[k], norm * plan.scales[k]
        real = fma(b + d, cos, fma(a - c, sin, a + c)) * scale
        imaginary = fma(b + d, sin, fma(c - a, cos, b - d)) * scale
        power = fma(real, real, fma(imaginary, imaginary, _TINY))
        prefetch(amplitudes, (k, 0), PREFETCH_DISTANCE)
        prefetch(amplitudes, (k, 1), PREFETCH_DISTANCE)
        store(amplitudes, (k, 0), real)
        store(amplitudes, (k, 1), imaginary)
        store(work.power, k, power)
        store(work.weights, k, 1)
        logs += rough_log2(power)
    return logs / (plan.edges[-1] - plan.edges[0])


@inline
def level_between_lines(work: BandScratch, low: int, high: int) -> Lanes:
    """The mean power of the noise in the bins that have weight, even if most hold lines."""
    level = quantile(work.power, work.weights, low, high, 0.25, 1) * (1 / _QUARTILE)
    most = floats(np.inf)
    for _ in range(_CLIPPING_ROUNDS):
        total, count, limit = floats(0), floats(_TINY), level * _CLIP
        for k in range(low, high):
            power = load(work.power, k)
            weight = where(power < limit, load(work.weights, k), 0)
            total, count = fma(power, weight, total), count + weight
        level = minimum(total / count * (1 / _CLIPPED_MEAN), most)
        most = minimum(level * _MOST_CLIMB, most)
    return level


@inline
def _blank_lines(amplitudes: Array, power: Array, low: int, high: int, level: Lanes) -> Lanes:
    """Also scale the rest to a level of 1. Returns their number."""
    scale, limit, count = where(level > 0, 1 / sqrt(level), 0), level * _LINE, floats(0)
    for k in range(low, high):
        peak = floats(0)
        for near in range(max(k - _LINE_REACH, low), min(k + _LINE_REACH + 1, high)):
            peak = maximum(load(power, near), peak)
        clear = peak < limit
        for part in range(2):
            store(amplitudes, (k, part), where(clear, load(amplitudes, (k, part)) * scale, 0))
        count += floats(clear)
    return count


@kernel
def _measure(
    lanes: Array,
    noisy: Array,
    gates: Array,
    plan: BandPlan,
    open_window: Array,
    z: Array,
    work: BandScratch,
    result: TrackSpectra,
) -> None:
    _open_window(open_window)
    for group in range(len(lanes)):
        first, amplitudes = group * LANES, result.amplitudes[group]
        energy, bins_per_mode = _window(lanes[group], noisy[group], gates[group], open_window, z)
        fft(z, plan.transform)
        store(result.entropy, first, _untangle(z, plan, 1 / sqrt(energy), amplitudes, work))
        for band in range(len(result.levels)):
            low, high = plan.edges[band], plan.edges[band + 1]
            level = level_between_lines(work, low, high)
            usable = (level > 4 * _TINY) & (bins_per_mode * _FEWEST_MODES < high - low)
            clear = _blank_lines(amplitudes, work.power, low, high, where(usable, level, 0))
            blanked = 1 - clear / (high - low)
            lowered = level * (1 - _SKIRTS * blanked * blanked)
            store(result.levels, (band, first), where(usable, lowered, np.inf))
            store(result.modes, (band, first), clear / bins_per_mode)
            total = counted = floats(0)
            for k in range(low, high):
                power = load(work.power, k)
                total, counted = total + power, counted + floats(power < _CLIP * level)
            scatter = bins_per_mode / (counted * EFFICIENCY)
            store(result.scatter, (band, first), where(usable, scatter, np.inf))
            store(result.line_ratio, first, total / (level * (high - low)))
