"""The running window: a detector's earlier estimates steady the new one, while they agree."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from ..._dtypes import Array
from ..._simd.jit import brief_kernel, inline
from ..._threads import await_turn, hand_on
from ..prepare import Prepared

# Steady noise disagrees with its past by this much in one frame of 370.
_AGREEMENT_SIGMAS = 3
# About the scatter of a floor that was found between lines.
_MOST_RISE = 1.1
# A stated band can reach past both ends of the four usual ones.
_MOST_BANDS = 6
# The columns of a history's noise. The floor is that of the last long, steady track, whose length
# stands in for its samples.
_WHITE, _FLOOR, _FLOOR_OVER_WHITE, _FIRST_BAND = range(4)
# A logarithm, because the variance of samples near 1e-200 is no float.
_ESTIMATE = np.dtype([("log_variance", float), ("samples", float)])

NOISE, SIGMA = range(2)
"""The stages at which a frame uses a history's two sets of estimates."""


@dataclass(frozen=True)
class History:
    """For each row, the estimates so far, and the samples behind them. A slice is a view."""

    noise: Array
    sigma: Array
    distant_shares: Array
    """Of each row's noise, what a partner in another frame leaves. The survey sets it."""
    quanta: Array
    """What each row will be rounded to once it is decoded, or 0."""

    def __getitem__(self, rows: slice) -> Self:
        return type(self)(
            self.noise[rows], self.sigma[rows], self.distant_shares[rows], self.quanta[rows]
        )


def new_history(rows: int) -> History:
    noise, sigma = (np.zeros((rows, count), _ESTIMATE) for count in (_FIRST_BAND + _MOST_BANDS, 1))
    return History(noise, sigma, np.ones(rows, np.float32), np.zeros(rows))


class Turns:
    """One frame's use of a history, which the same rows' other frames may want at the same time."""

    def __init__(self, history: History) -> None:
        self._estimates = (history.noise, history.sigma)
        self._earlier: dict[int, Array] = {}

    @contextmanager
    def take(self, stage: int) -> Iterator[Array]:
        """The estimates, to be brought up to date."""
        if stage in self._earlier:
            # The frame is coded again. The next may be using what the first attempt left.
            yield self._earlier[stage].copy()
            return
        await_turn(stage)
        self._earlier[stage] = self._estimates[stage].copy()
        yield self._estimates[stage]
        hand_on(stage)


class RunningWindow(NamedTuple):
    """How a frame's tracks stand to a history."""

    distant_shares: Array
    quanta: Array
    """Those two are the history's, by row. The next two are by track."""
    coded: Array
    exponents: Array
    per_row: int
    length: int
    samples: int
    """The most that an estimate rests on."""

    @classmethod
    def of(cls, history: History, prepared: Prepared, per_row: int, samples: int) -> Self:
        by_track = prepared.coded, prepared.units.exponents
        return cls(
            history.distant_shares, history.quanta, *by_track, per_row, prepared.length, samples
        )

    @property
    def overlap(self) -> float:
        """How many of the frame's tracks have about the same samples in their windows."""
        return min(self.per_row, max(self.samples / self.length, 1))


@inline
def quantum_of(window: RunningWindow, track: int) -> float:
    """What a coded track will be rounded to, in its unit, or 0."""
    return math.ldexp(window.quanta[track // window.per_row], -window.exponents[track])


@inline
def _pool(
    window: RunningWindow, past: Any, track: int, variance: float, count: float, efficiency: float
) -> tuple[float, float]:
    """The pooled variance, and the samples that it rests on.

    An estimate from n samples has a relative variance of 2 / (n × efficiency).
    """
    if not (count >= 1 and 0 < variance < np.inf):
        return variance, count
    logarithm = math.log(variance) + window.exponents[track] * math.log(4)
    change = past["log_variance"] - logarithm
    scatter = 2 / efficiency * (1 / count + 1 / past["samples"])
    agrees = past["samples"] > 0 and change**2 < _AGREEMENT_SIGMAS**2 * scatter
    older = max(0.0, min(past["samples"], window.samples - count)) if agrees else 0.0
    if older:
        factor = (count + older * math.exp(change)) / (count + older)
        variance, logarithm = variance * factor, logarithm + math.log(factor)
    past["log_variance"], past["samples"] = logarithm, count + older
    return variance, count + older


@brief_kernel
def pool_white(
    window: RunningWindow, noise: Array, levels: Array, samples: Array, efficiency: float
) -> None:
    """Update each track's level, and the samples that it rests on."""
    for track in range(len(levels)):
        if window.coded[track]:
            past = noise[track // window.per_row, _WHITE]
            levels[track], samples[track] = _pool(
                window, past, track, levels[track], samples[track], efficiency
            )


@inline
def pool_band(
    window: RunningWindow,
    noise: Array,
    band: int,
    track: int,
    level: float,
    scatter: float,
    efficiency: float,
) -> tuple[float, float]:
    """A band's level and the variance of its logarithm."""
    if not window.coded[track]:
        return level, scatter
    past = noise[track // window.per_row, _FIRST_BAND + band]
    level, samples = _pool(window, past, track, level, 2 / efficiency / scatter, efficiency)
    return level, 2 / efficiency / samples


@brief_kernel
def pool_sigma(window: RunningWindow, sigma: Array, variances: Array, samples: Array) -> None:
    """Update (pieces, tracks) variances."""
    for track in range(variances.shape[1]):
        for piece in range(len(variances) if window.coded[track] else 0):
            past, place = sigma[track // window.per_row, 0], (piece, track)
            variances[place] = _pool(window, past, track, variances[place], samples[place], 1.0)[0]


@brief_kernel
def cap_floors(
    window: RunningWindow, noise: Array, floors: Array, whites: Array, doubtful: Array
) -> None:
    """Keep a `doubtful` or short track's floor from rising, unless its white level doubled."""
    for track in range(len(floors)):
        if not (window.coded[track] and 0 < floors[track] < np.inf):
            continue
        row = noise[track // window.per_row]
        past, ratio = row[_FLOOR], row[_FLOOR_OVER_WHITE]
        unit, white = window.exponents[track] * math.log(4), math.log(whites[track])
        if not (doubtful[track] or 2 * window.length <= past["samples"]):
            past["log_variance"], past["samples"] = math.log(floors[track]) + unit, window.length
            ratio["log_variance"] = math.log(floors[track]) - white
        elif past["samples"]:
            limit = max(past["log_variance"] - unit, white + ratio["log_variance"] - math.log(2))
            floors[track] = min(floors[track], _MOST_RISE * math.exp(limit))
