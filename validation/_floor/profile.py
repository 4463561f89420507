"""How each detector's noise changes in time."""

import numpy as np
from scipy import ndimage

from ...codec.internal import Array
from .whiten import BLOCK, in_blocks

# The variances that the search may choose from, relative to a detector's quietest tenth.
_STATES = np.sqrt(2) ** np.arange(-3, 29, dtype=np.float32)
# The log-likelihood that a change must gain. Chance seldom gains as much within a stretch.
_PENALTY = 12.0
# What is loud for fewer blocks than this is a source or a glitch, which does not raise the floor.
_SHORTEST_NOISE = 9


def noise_profile(residuals: Array, valid: Array) -> tuple[Array, Array]:
    """The noise's relative variance in each block; and which blocks hold a transient instead."""
    counts = in_blocks(valid).sum(axis=2, dtype=np.float32)
    blocks = in_blocks(residuals)
    squares = np.einsum("ijk,ijk->ij", blocks, blocks)
    states = _likeliest_states(squares / np.maximum(counts, 1), counts)
    starts = np.diff(states, axis=1, prepend=-1) != 0
    runs = starts.cumsum() - 1
    sums, sizes = (np.bincount(runs, values.ravel()) for values in (squares, counts))
    variance = np.where(sums > 0, sums / np.maximum(sizes, 1), 1)[runs].reshape(states.shape)
    # Steady noise that lies between two states wanders from one to the other.
    overall = squares.sum(axis=1, keepdims=True, dtype=float) / counts.sum(axis=1, keepdims=True)
    gained = (counts * np.log(overall / variance)).sum(axis=1) / 2
    is_steady = ~(gained > _PENALTY * (starts.sum(axis=1) - 1))
    variance[is_steady] = 1
    noise = ndimage.grey_opening(variance, (1, _SHORTEST_NOISE), mode="constant", cval=0)
    return noise, variance > noise


def _likeliest_states(variance: Array, counts: Array) -> Array:
    """Viterbi's search among _STATES, for Gaussian noise and a fixed price for any change."""
    rows, blocks = variance.shape
    usable = (counts > BLOCK // 2) & (variance > 0)
    ranked = np.sort(np.where(usable, variance, np.inf), axis=1)
    quiet = ranked[np.arange(rows), usable.sum(axis=1) // 10]
    relative = np.minimum(variance / quiet[:, None], _STATES[-1])
    # Minus the log-likelihood is counts × (variance / state + log state) / 2.
    observed = np.stack([counts * relative, counts]).transpose(2, 0, 1).copy() / 2
    terms = np.stack([1 / _STATES, np.log(_STATES)], axis=1)
    cost = np.zeros((len(_STATES), rows), np.float32)
    stays = np.empty((blocks, *cost.shape), bool)
    best = np.empty((blocks, rows), np.intp)
    for block in range(blocks):
        np.less_equal(cost, _PENALTY, out=stays[block])
        np.minimum(cost, _PENALTY, out=cost)
        cost += terms @ observed[block]
        best[block] = cost.argmin(axis=0)
        cost -= cost.min(axis=0)
    every = np.arange(rows)
    for block in range(blocks - 1, 0, -1):
        np.copyto(best[block - 1], best[block], where=stays[block, best[block], every])
    return best.T
