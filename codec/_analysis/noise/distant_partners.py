"""Noise that a detector shares with one in another frame, as when all the A's precede the B's.

Frames are analysed alone, so a survey of the whole array comes first. It compares a few probes with
every detector, and only if some of those have distant partners does it compare every pair.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..._dtypes import Array
from ..._model.interleave import full_blocks
from ..._model.piecewise import SUBBLOCK
from ..prepare import Prepared
from .periodogram import measure_spectra
from .shared_noise import find_originals, remove_modes

SURVEY_SAMPLES = 1024
"""Of each detector. They show a correlation from about 0.5 up, which would double a floor."""

# If a tenth of the detectors have a distant partner, two probes find one 99 times in 100. One alone
# could be chance, and comparing every pair of a large array is slow.
_PROBES, _FEWEST_FINDS = 64, 2
# χ² of a correlation, less 2 ln(detectors). Chance exceeds it for one detector in 10,000.
_PARTNER_SCORE = 14
# Rows that agree better than float32 products can tell are copies, not partners.
_LEAST_SHARE = 1e-5
# The share that so few samples give scatters by 20%.
_CAUTION = 0.8
# Rows of the correlation matrix that are held at once.
_BATCH = 256


Sketch = tuple[Array, Array, Array, Array]
"""Of one frame's rows."""


def survey_partners(parts: Sequence[Sketch]) -> Array:
    """The share of each detector's noise that a distant partner leaves: 1 if it has none."""
    sketches, freedom, entropy, line_ratio = map(np.concatenate, zip(*parts, strict=True))
    frame = np.repeat(np.arange(len(parts)), [len(part[0]) for part in parts])
    originals, detectors = find_originals(entropy, line_ratio), np.arange(len(sketches))
    sketches[originals != detectors] = 0
    needed = 2 * math.log(len(sketches)) + _PARTNER_SCORE

    def shares(rows: Array) -> Array:
        correlations = np.abs(sketches[rows] @ sketches.T)
        correlations[frame[rows, None] == frame] = 0
        r = correlations.max(axis=1)
        real = (1 - r > _LEAST_SHARE) & (-np.log1p(-r * r) * freedom[rows] > needed)
        return np.where(real, (1 - r) * _CAUTION, np.float32(1))

    probes = np.random.default_rng(0).permutation(detectors)[:_PROBES]
    if np.count_nonzero(shares(probes) < 1) < _FEWEST_FINDS:
        return np.ones(len(sketches), np.float32)
    batches = np.array_split(detectors, -(-len(detectors) // _BATCH))
    found: Array = np.concatenate([shares(rows) for rows in batches])[originals]
    return found


def sketch(prepared: Prepared, rows: int, edges: tuple[float, ...]) -> Sketch:
    """Each row's spectrum without lines or modes, at unit length; its freedom; and its key."""
    gates = full_blocks(len(prepared.lanes), prepared.length // SUBBLOCK * SUBBLOCK)
    spectra = measure_spectra(prepared.lanes, prepared.noisy, gates, edges)
    remove_modes(spectra)
    # Every second bin keeps about 0.8 of the degrees of freedom.
    amplitudes = spectra.amplitudes[:, spectra.edges[0] :: 2].transpose(0, 3, 1, 2)
    sketches = amplitudes.reshape(len(prepared.coded), -1)[:rows]
    sizes = np.sqrt(np.einsum("ij,ij->i", sketches, sketches))
    sketches = sketches / sizes[:, None]
    sketches[~((sizes > 0) & (sizes < np.inf))] = 0
    freedom = 2 * 0.8 * spectra.modes.sum(axis=0)
    return sketches, freedom[:rows], spectra.entropy[:rows], spectra.line_ratio[:rows]
