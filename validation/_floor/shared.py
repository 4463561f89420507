"""The share of each detector's noise that is its own: not a mode's, and not its partner's."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ...codec.internal import Array
from .whiten import differences

# No real detector shares more than this leaves, so it bounds what a near copy can do.
_LEAST_SHARE = 1e-4
# Room above the Marchenko-Pastur edge, for the scatter of the largest eigenvalue.
_EDGE_MARGIN = 1.1
_ROUNDS = 3
# Products for the search for partners in one band. Large arrays search on fewer columns.
_SEARCH_WORK, _FEWEST_COLUMNS = 1 << 30, 128
_SEARCH_VALUES = 1 << 20
# Sums of rows are sought among this many neighbours, on four times as many samples.
_NEIGHBOURS = 256
# The variance that other rows leave unexplained in a derived one: float32's rounding, with room.
_DERIVED = 1e-6


@dataclass(frozen=True)
class DerivedRow:
    """A row that copies or sums others. `weights` are in the units of `differences`."""

    row: int
    sources: Array
    weights: Array


def derived_rows(tod: Array, present: Array) -> list[DerivedRow]:
    """Rows that earlier ones give exactly. They would pass for noise that is wholly shared."""
    found = []
    size = min(_NEIGHBOURS, tod.shape[1] // 8)
    for first in range(0, len(tod), size):
        steps, known, _ = differences(tod[first : first + size], present)
        rows = np.flatnonzero(known.mean(axis=1) > 0.5)
        columns = np.flatnonzero(known[rows].all(axis=0) & steps.any(axis=0))
        if len(rows) < 2 or len(columns) < 2 * len(rows):
            continue
        sample = steps[np.ix_(rows, columns[:: max(1, len(columns) // (4 * _NEIGHBOURS))])]
        # Or a bright source that all rows see would make them look alike.
        sample /= np.maximum(np.linalg.norm(sample, axis=0), 1)
        gram = sample @ sample.T
        gram += np.diag(1e-4 * _DERIVED * gram.diagonal() + 1e-30)
        derived = np.linalg.cholesky(gram).diagonal() ** 2 < _DERIVED * gram.diagonal()
        if derived.any():
            weights = np.linalg.solve(gram[~derived][:, ~derived], gram[~derived][:, derived])
            found += [
                DerivedRow(first + row, first + rows[~derived], column)
                for row, column in zip(rows[derived], weights.T, strict=True)
            ]
    return found


def own_share(rows: Array, independent: float) -> tuple[Array, int]:
    """Also the number of modes. `rows` are one band's noise, worth `independent` numbers each."""
    rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    most = int(min(len(rows) // 2, independent // 4))
    if not most:
        return np.ones(len(rows)), 0
    edge = _EDGE_MARGIN * (1 + np.sqrt(len(rows) / independent)) ** 2
    share = np.ones(len(rows), np.float32)
    # Weighting by the last result shows weak modes under strong ones. Many rounds would let a
    # mode close in on a single detector, and explain all of its noise.
    for turn in range(_ROUNDS):
        weighted = rows / np.sqrt(share)[:, None]
        modes = _modes(weighted, edge, most)
        rest = weighted - modes @ (modes.T @ weighted)
        # The modes took some of each detector's own noise with them.
        kept = np.maximum(1 - np.square(modes).sum(axis=1), 1e-3)
        left = np.maximum(np.square(rest).sum(axis=1) / kept, 1e-12)
        share = (share * left / (1 - modes.shape[1] / independent)).clip(_LEAST_SHARE, 1)
        if not modes.size or (turn and kept.min() > 0.9):
            break
    rest /= np.sqrt(left)[:, None]
    share *= _share_beside_partner(rest, modes, kept, independent - modes.shape[1])
    return np.maximum(share, _LEAST_SHARE), modes.shape[1]


def _modes(rows: Array, edge: float, most: int) -> Array:
    """The strongest patterns over detectors with eigenvalues above `edge`, as unit columns."""
    is_tall = len(rows) > rows.shape[1]
    gram = (rows.T @ rows if is_tall else rows @ rows.T).astype(np.float64)
    values, vectors = linalg.eigh(gram, subset_by_value=(edge, np.inf))
    values, vectors = values[-most:], vectors[:, -most:].astype(np.float32)
    return np.asarray(rows @ vectors / np.sqrt(values) if is_tall else vectors, np.float32)


def _share_beside_partner(rest: Array, modes: Array, kept: Array, independent: float) -> Array:
    """The variance of each row's difference from its best partner, over that of strangers.

    Without their modes, strangers have the covariance `identity − modes @ modes.T`.
    """
    count = len(rest)
    columns = max(_SEARCH_WORK // count**2, _FEWEST_COLUMNS)
    searched = rest[:, :: max(1, rest.shape[1] // columns)]
    scale = np.sqrt(kept / np.maximum(np.square(searched).sum(axis=1), 1e-30))
    searched = np.hstack([searched * scale[:, None], modes])
    partners = np.empty(count, np.intp)
    step = max(1, _SEARCH_VALUES // count)
    for first in range(0, count, step):
        excess = np.abs(searched[first : first + step] @ searched.T)
        np.fill_diagonal(excess[:, first:], 0)
        partners[first : first + step] = excess.argmax(axis=1)
    expected = -np.einsum("ij,ij->i", modes, modes[partners])
    excess = np.einsum("ij,ij->i", rest, rest[partners]) - expected
    strangers = (kept + kept[partners]) / 2 - np.sign(excess) * expected
    share = 1 - np.abs(excess) / np.maximum(strangers, 0.25)
    # The best of many strangers passes this about once in a thousand.
    chance = np.sqrt(2 * np.log(300 * count) / independent)
    is_real = (np.abs(excess) > chance) & (partners != np.arange(count))
    return np.where(is_real & (share > _LEAST_SHARE), share, 1)
