"""Decides what is taken out of a track before it is modelled, and keeps only what pays.

The edges of a chopped calibrator look like jumps. Taking them out one by one turns a few sharp
lines into broad-band noise, which costs bits and hides the floor.
"""

import numpy as np

from .._dtypes import Array
from .._model.interleave import by_track, full_blocks, padded
from .._model.piecewise import SUBBLOCK
from .._settings import Method
from .._simd.vector import LANES
from .deglitch import GlitchLimits, bridge_holes
from .noise.periodogram import measure_spectra
from .prepare import Prepared, prepare

# Gaussian noise never changes by 8 times its rms change.
_JUMP_SIGMAS = 8.0
# Fewer jumps can do little harm, since the floor is also sought between them.
_MANY_JUMPS = 8
# About what a jump's place and height take, unless it only undoes the one before.
_JUMP_BITS, _RETURN_BITS = 20, 4
# In bits a sample, and as a ratio of levels: each three times the scatter of the comparison.
_CLEARLY_SMALLER, _CLEARLY_QUIETER = 0.05, 1.5
# In units. A larger jump would leave float32 too little precision for the noise.
_MOST_REACH = 2.0**15
# Holes that take a larger share of a track are gated out of its spectrum, not filled.
_FEW_HOLES = 0.02
# Chance gives so many samples a correlation of 0.05. Under 0.8, a straight line does little harm.
_LIKENESS_SAMPLES, _ALIKE = 512, 0.8
_BANDS = (0.02, 0.1, 0.25, 0.5)


def clean_tracks(tracks: Array, refused: Array, method: Method, bits: int = 0) -> Prepared:
    limits = _glitch_limits(method, bits, tracks)
    prepared = prepare(tracks, refused, limits)
    if prepared.jumps.size and len(false_jumps := _find_false_jumps(prepared)):
        limits.jump[false_jumps] = np.inf
        prepared = prepare(tracks, refused, limits)
    if method is not Method.LOSSLESS and len(prepared.holed):
        _fill_from_likest(prepared)
    return prepared


def _fill_from_likest(prepared: Prepared) -> None:
    """Give a few scattered holes what the most alike track has there.

    A straight line misses the noise that tracks share, and the miss would pass for their own.
    """
    few = prepared.holes.mean(axis=1) < _FEW_HOLES
    holed, holes, length = prepared.holed[few], prepared.holes[few], prepared.length
    if not len(holed):
        return
    middle = prepared.lanes[:, max(length - _LIKENESS_SAMPLES, 0) // 2 : length][
        :, :_LIKENESS_SAMPLES
    ]
    changes = np.diff(middle.transpose(0, 2, 1).reshape(len(prepared.coded), -1))
    sizes = np.linalg.norm(changes, axis=1)
    likeness = np.nan_to_num(changes[holed] @ changes.T / sizes / sizes[holed, None])
    likeness[np.arange(len(holed)), holed] = 0
    # Of several alike tracks, prefer one that has no hole in or beside ours.
    near = (holes | np.roll(holes, 1, axis=1) | np.roll(holes, -1, axis=1)).astype(np.float32)
    clashes = np.zeros(likeness.shape, bool)
    clashes[:, prepared.holed] = near @ prepared.holes.T.astype(np.float32) > 0
    likest = (np.abs(likeness) * np.where(clashes, _ALIKE, 1)).argmax(axis=1)
    r = likeness[np.arange(len(holed)), likest]
    weights = np.where(np.abs(r) > _ALIKE, r * sizes[holed] / sizes[likest], 0)
    theirs = np.ascontiguousarray(prepared.lanes[by_track(likest)][:, :length])
    bridged = theirs.copy()
    bridge_holes(bridged, holes)
    prepared.lanes[holed // LANES, :length, holed % LANES] += weights[:, None] * (theirs - bridged)


def _glitch_limits(method: Method, bits: int, tracks: Array) -> GlitchLimits:
    whole = tracks.dtype.kind in "iu"
    # A lattice can follow the data's own grid, however few counts of noise there are.
    repeats = 0.9
    if method.is_fixed_rate:
        # Integers that repeat this often take no more bits verbatim than quantised.
        repeats = min(max(2.0 ** (1 - bits), 0.125), 0.5) if whole else 0.5
    # The paper's scheme clips, so it takes out only what no sky could have caused.
    jump = 1000.0 if method is Method.PLAIN else _JUMP_SIGMAS
    return GlitchLimits(
        jump=np.full(padded(len(tracks)), jump),
        repeats=repeats,
        short_runs=method is not Method.LOSSLESS,
        lowest=float(np.iinfo(tracks.dtype).min) if whole else -np.inf,
        highest=float(np.iinfo(tracks.dtype).max) if whole else np.inf,
    )


def _find_false_jumps(prepared: Prepared) -> Array:
    """The tracks whose spectrum is cheaper, or lower, with their jumps than without."""
    length, (places, heights) = prepared.length, prepared.jumps
    track, t = np.divmod(places, length)
    suspects = np.flatnonzero(np.bincount(track) >= _MANY_JUMPS)
    if not len(suspects):
        return suspects
    baseline = np.zeros((len(prepared.coded), prepared.lanes.shape[1]), np.float32)
    baseline[track, t] = heights
    baseline = baseline[suspects].cumsum(axis=1)
    repaired = prepared.lanes[by_track(suspects)]

    both = np.zeros((padded(2 * len(suspects)), repaired.shape[1]), np.float32)
    both[: 2 * len(suspects)] = np.vstack([repaired, repaired + baseline])
    lanes = both.reshape(-1, LANES, both.shape[1]).transpose(0, 2, 1).copy()
    whole = full_blocks(len(lanes), length // SUBBLOCK * SUBBLOCK)
    spectra = measure_spectra(lanes, whole, whole, _BANDS)
    bits, raw_bits = spectra.entropy[: 2 * len(suspects)].reshape(2, -1) / 2
    level, raw_level = spectra.levels.min(axis=0)[: 2 * len(suspects)].reshape(2, -1)

    # The spectrum's window sees little but the middle half, so only the jumps there count.
    costs = np.where(heights == -np.roll(heights, 1), _RETURN_BITS, _JUMP_BITS)
    middle = np.abs(t - length / 2) < length / 4
    bits += np.bincount(track, costs * middle)[suspects] / (length / 2)
    false = (raw_bits < bits - _CLEARLY_SMALLER) | (_CLEARLY_QUIETER * raw_level < level)
    found: Array = suspects[false & (np.abs(baseline).max(axis=1) < _MOST_REACH)]
    return found
