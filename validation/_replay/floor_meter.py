"""The floor, and errors over it, piece by piece: what `noise_increase` gives for a whole array."""

from collections import defaultdict
from functools import partial

import numpy as np

from ...codec.internal import Array
from .._floor import BLOCK, in_blocks, stretch_floors, stretch_length
from .._measures import Band, Floats, Rows, block_errors, finite_counts, merged, root_of_squares


class FloorSums:
    """Each detector's sums over the stretches measured so far.

    `errors` has two columns for each contender: √Σ error² / floor² where there is a floor, and
    √Σ error² where there is none, which is judged by the floor of the rest.
    """

    def __init__(self) -> None:
        self.samples = self._measured = self._weight = np.zeros(0)
        self.errors: dict[object, Floats] = defaultdict(partial(np.zeros, (0, 2)))

    def add(self, rows: Rows, floors: Floats, counts: Floats, errors: dict[object, Floats]) -> None:
        """All but `rows` are (detectors, blocks)."""
        known = ~np.isnan(floors)
        floors = np.where(known, floors, np.inf)
        self.samples = merged(np.add, self.samples, counts.sum(axis=1), rows)
        self._measured = merged(np.add, self._measured, counts.sum(axis=1, where=known), rows)
        with np.errstate(all="ignore"):
            weight = root_of_squares(np.sqrt(counts) / floors)
            self._weight = merged(np.hypot, self._weight, weight, rows)
            for contender, roots in errors.items():
                parts = np.where(known, roots / floors, 0), np.where(known, 0, roots)
                sums = np.stack([root_of_squares(part) for part in parts], axis=1)
                self.errors[contender] = merged(np.hypot, self.errors[contender], sums, rows)

    @property
    def level(self) -> Floats:
        with np.errstate(all="ignore"):
            return np.asarray(np.sqrt(self._measured) / self._weight)

    def increases(self, contender: object, floor: Floats) -> Floats:
        """NaN for a detector without a `floor`."""
        relative, absolute = self.errors[contender].T
        with np.errstate(all="ignore"):
            rms = np.hypot(relative, absolute / floor) / np.sqrt(self.samples)
        return np.where(floor > 0, np.hypot(1, rms) - 1, np.nan)


class FloorMeter:
    """Holds back one stream's samples, and their errors by block, until they make a stretch.

    So the stretches do not depend on the pieces, and short scans are measured together.
    """

    def __init__(self, sums: FloorSums, rows: Rows, band: Band) -> None:
        self._sums, self._rows, self._band = sums, rows, band
        self._stretch = stretch_length(len(rows))
        self._samples: list[Array] = []
        self._present: list[Array] = []
        self._errors: dict[object, list[Floats]] = defaultdict(list)
        self._held = 0

    def skip(self) -> None:
        """The next piece does not follow the last. A block of absent samples parts the two."""
        self._samples.append(np.zeros((len(self._rows), BLOCK), self._samples[-1].dtype))
        self._present.append(np.zeros(BLOCK, bool))
        self._held += BLOCK
        for errors in self._errors.values():
            errors.append(np.zeros((len(self._rows), 1)))

    def add_original(self, piece: Array) -> None:
        """A piece that ends within a block is padded, as if a gap followed."""
        self._measure_stretches()
        self._samples.append(in_blocks(piece).reshape(len(piece), -1).copy())
        self._present.append(in_blocks(np.ones(piece.shape[1], bool)).ravel())
        self._held += len(self._present[-1])

    def add_decoded(self, contender: object, piece: Array, decoded: Array) -> None:
        self._errors[contender].append(block_errors(piece, decoded))

    def close(self) -> None:
        self._measure_stretches()
        self._measure(self._length)

    @property
    def _length(self) -> int:
        """The samples held, without the padding of the last piece."""
        return self._held - int(self._present[-1][::-1].argmax()) if self._held else 0

    def _measure_stretches(self) -> None:
        # The last stretch takes in the remainder, so none is too short.
        while self._length >= 2 * self._stretch:
            self._measure(self._stretch)

    def _measure(self, length: int) -> None:
        blocks = -(-length // BLOCK)
        tod, present = _take(self._samples, length), _take(self._present, length)
        taken = {contender: _take(errors, blocks) for contender, errors in self._errors.items()}
        # A contender that has dropped out has too few.
        errors = {contender: e for contender, e in taken.items() if e.shape[1] == blocks}
        self._errors = defaultdict(list, {key: self._errors[key] for key in errors})
        self._held -= length
        counts = finite_counts(tod) - in_blocks(~present).sum(axis=1)
        self._sums.add(self._rows, stretch_floors(tod, present, self._band), counts, errors)


def _take(parts: list[Array], count: int) -> Array:
    """Remove the first columns from consecutive arrays. An empty array may remain of them."""
    taken = []
    while True:
        taken.append(parts[0][..., :count])
        count -= taken[-1].shape[-1]
        parts[0] = parts[0][..., taken[-1].shape[-1] :]
        if not count or len(parts) == 1:
            return np.concatenate(taken, axis=-1)
        del parts[0]
