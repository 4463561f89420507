"""Amounts over the last window of time, kept in a size that does not grow."""

from collections import deque

import numpy as np
from numpy.typing import NDArray

_BUCKETS = 480
# A rate fades in and out over an eighth of a window. Otherwise it would jump by a whole span
# whenever one enters or leaves. What repeats once a window still averages out exactly.
_FADE = _BUCKETS // 8
_WEIGHTS = np.convolve(np.ones(_BUCKETS), np.ones(_FADE) / _FADE)
LENGTH = len(_WEIGHTS)
# Sends are lumped up to this share of a quota or of a window, and count until the last is over.
# Buckets would not do: on a fast link, one holds a percent of the quota.
_LUMP = 1 / 2000
# Bytes reach a meter a little after they are sent, so a burst could share a window there with the
# one that it replaces. In a short window, bytes therefore count for this share of it longer. From
# an hour on, the margin under the quota is seconds of traffic, and covers that.
_JITTER, _SHORT_WINDOW = 1 / 250, 3600


class SentBytes:
    """`lumps` are [the time of the last send, bytes]. `total` is at least the last window's."""

    def __init__(self, window: float, quota: float) -> None:
        self.lumps: deque[list[float]] = deque()
        self.total = 0.0
        self._window, self._quota, self._began = window, quota, -np.inf
        self._reach = window * (1 + _JITTER) if window < _SHORT_WINDOW else window

    def add(self, now: float, size: float) -> None:
        is_open = self.lumps and now - self._began < _LUMP * self._window
        if is_open and self.lumps[-1][1] < _LUMP * self._quota:
            self.lumps[-1] = [now, self.lumps[-1][1] + size]
        else:
            self.lumps.append([now, size])
            self._began = now
        self.total += size

    def expire(self, now: float) -> None:
        while self.lumps and self.lumps[0][0] <= now - self._reach:
            self.total -= self.lumps.popleft()[1]
        self.total *= bool(self.lumps)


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
