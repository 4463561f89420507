"""The frames' receipts, added up for each detector."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...codec.internal import Receipt

FIELDS = ("sigma", "white", "error", "noise_increase")


class Receipts:
    """Sums over frames of their samples and of samples × each field's square."""

    def __init__(self) -> None:
        self._row_of: dict[str, int] = {}
        self._sums = np.zeros((0, 1 + len(FIELDS)), np.longdouble)

    def add(self, names: Sequence[str], samples: int, receipt: Receipt) -> None:
        rows = np.array([self._row_of.setdefault(name, len(self._row_of)) for name in names])
        if len(self._row_of) > len(self._sums):
            self._sums = np.pad(self._sums, ((0, len(self._row_of)), (0, 0)))
        ratios = 1 + receipt.noise_increase
        values = [np.ones(len(rows)), receipt.sigma, receipt.white, receipt.error, ratios]
        with np.errstate(all="ignore"):
            squares = np.array(values, np.longdouble).T ** 2
        # A row with no noise to measure, such as a dead detector's, would only dilute the rest.
        live = np.isfinite(squares).all(axis=1) & ((receipt.white > 0) | (receipt.error > 0))
        np.add.at(self._sums, rows[live], samples * squares[live])

    @property
    def live_samples(self) -> int:
        return int(self._sums[:, 0].sum())

    def by_detector(self) -> list[dict[str, Any]]:
        """Root mean squares over time, for the detectors that have noise."""
        listed = []
        for name, row in self._row_of.items():
            if samples := self._sums[row, 0]:
                *levels, ratio = map(float, np.sqrt(self._sums[row, 1:] / samples))
                listed.append(
                    {"name": name, **dict(zip(FIELDS, (*levels, ratio - 1), strict=True))}
                )
        return listed
