"""Amounts over the last window of time, in buckets, so that its size does not grow."""

import numpy as np
from numpy.typing import NDArray

# A bucket counts until all of it has left the window, which costs 0.1% of a quota.
_BUCKETS = 960
# A rate fades in and out over an eighth of a window. Otherwise it would jump by a whole span
# whenever one enters or leaves. What repeats once a window still averages out exactly.
_FADE = _BUCKETS // 8
_WEIGHTS = np.convolve(np.ones(_BUCKETS), np.ones(_FADE) / _FADE)
LENGTH = len(_WEIGHTS)


class Ledger:
    """Each account is a row of buckets, the present one first. Time is what `advance` has added."""

    def __init__(self, window: float, accounts: tuple[str, ...]) -> None:
        self.rows: dict[str, NDArray[np.float64]] = {name: np.zeros(LENGTH) for name in accounts}
        self.phase = 0.0
        """How much of the present bucket has passed."""
        self._width = window / _BUCKETS

    def advance(self, seconds: float) -> int:
        """Returns how many buckets it has begun."""
        whole, self.phase = divmod(self.phase + seconds / self._width, 1)
        if begun := int(min(whole, LENGTH)):
            for row in self.rows.values():
                row[begun:] = row[:-begun]
                row[:begun] = 0
        return begun

    def add(self, account: str, amount: float) -> None:
        self.rows[account][0] += amount

    def total(self, account: str) -> float:
        """At least all that the last window holds."""
        return float(self.rows[account][: _BUCKETS + 1].sum())

    def least(self, account: str) -> float:
        return float(self.rows[account][: _BUCKETS + 1].min())

    def smoothed(self, account: str, age: float = np.inf) -> float:
        """The amount in a window. If the first came only `age` seconds ago, it is scaled up."""
        known = _WEIGHTS[: int(min(age / self._width, LENGTH)) + 1].sum() / _BUCKETS
        return float(self.rows[account] @ _WEIGHTS / known)
