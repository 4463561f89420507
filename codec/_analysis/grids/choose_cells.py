"""Which tracks of floats without a grid gain by a split into cells and low bits, and how."""

import numpy as np

from ..._coders.low_bits import Cells
from ..._dtypes import Array, power_of_two

_SAMPLES = 64
# Cells are this much finer than the noise, so that the two beside 0, whose samples need their
# exponents too, are seldom met. But the lattice coder must be able to span the track's range.
_NOISE_DIGITS, _RANGE_DIGITS = 10, 21
# Without cells, a track that fits the lattice coder is coded on its finest samples' spacing. Cells
# cost time, so they must save this many bits a sample over that.
_LEAST_SAVING = 0.1
# Repeats and holes would be charged low bits that zstandard does not need.
_MOST_REPEATS = 1 / 64


def choose_cells(tracks: Array, wanted: Array) -> dict[int, Cells]:
    """For those of the `wanted` tracks that should be split."""
    digits = np.finfo(tracks.dtype).nmant + 1
    times = np.linspace(1, tracks.shape[1] - 1, _SAMPLES).astype(int)
    some = np.nan_to_num(tracks[:, times].astype(np.float64), posinf=0, neginf=0)
    changes = np.sort(np.abs(some - tracks[:, times - 1]), axis=1)[:, _SAMPLES // 2]
    some.sort(axis=1)
    # The ends are left out, since a spike can be patched.
    low, high = some[:, 1], some[:, -2]

    fractions, exponents = np.frexp(some)
    whole = np.ldexp(fractions, digits).astype(np.int64)
    unused = _trailing_zeros(np.bitwise_or.reduce(whole, axis=1))
    last_places = np.where(some != 0, exponents - digits + unused[:, None], -np.inf)
    finest = np.where(some != 0, exponents - digits + _trailing_zeros(whole), np.inf).min(axis=1)
    wasted = np.maximum(last_places - finest[:, None], 0).mean(axis=1)
    spread = np.frexp(high - low)[1] - _RANGE_DIGITS
    scales = np.maximum(np.frexp(changes)[1] - _NOISE_DIGITS, spread)
    scales = np.maximum(scales, last_places[:, 1:-1].max(axis=1))
    gains = (changes > 0) & (changes < np.inf) & ((wasted > _LEAST_SAVING) | (spread > finest + 1))

    chosen = {}
    for index in np.flatnonzero(wanted & gains).tolist():
        track, width = tracks[index], float(power_of_two(scales[index]))
        finite = np.isfinite(track)
        if np.count_nonzero(~finite[1:] | (track[1:] == track[:-1])) <= _MOST_REPEATS * len(track):
            ones = np.bitwise_or.reduce(track.view(f"i{track.itemsize}")[finite])
            zeros = _trailing_zeros(np.array(int(ones) | 1 << (digits - 1)))
            middle = some[index, _SAMPLES // 2] * (low[index] > 0 or high[index] < 0)
            chosen[index] = Cells(float(np.rint(middle / width)), width, float(zeros))
    return {index: cells for index, cells in chosen.items() if cells.are_possible(tracks.dtype)}


def _trailing_zeros(values: Array) -> Array:
    counts: Array = np.frexp((values & -values).astype(np.float64))[1] - 1
    return counts
