"""The running window: a detector's earlier estimates steady the new one, while they agree."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ..._dtypes import Array
from ..._simd.jit import brief_kernel
from ..._threads import wait_for_previous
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


@dataclass(frozen=True)
class History:
    """For each row, the estimates so far, and the samples behind them. A slice is a view."""

    noise: Array
    """A frame is done with these once it has its floor, so the next frame can start then."""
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


def _by_track(values: Array, prepared: Prepared, per_row: int) -> Array:
    """The rows' values for each of their tracks. Idle lanes get the last row's."""
    return values.take(np.arange(len(prepared.coded)) // per_row, mode="clip")


def track_quanta(history: History, prepared: Prepared, per_row: int) -> Array:
    """The rows' quanta for each track, in its unit."""
    quanta = _by_track(history.quanta, prepared, per_row)
    in_units: Array = np.ldexp(quanta, -prepared.units.exponents)
    return in_units


class _TrackLayout(NamedTuple):
    coded: Array
    exponents: Array
    per_row: int
    length: int


@dataclass(frozen=True)
class RunningWindow:
    """A history as one frame's tracks see it. Each method also brings the history up to date."""

    history: History
    prepared: Prepared
    per_row: int
    samples: int

    @property
    def rows(self) -> int:
        return len(self.history.noise)

    @property
    def overlap(self) -> float:
        """How many of the frame's tracks have about the same samples in their windows."""
        return min(self.per_row, max(self.samples / self.prepared.length, 1))

    @property
    def distant_shares(self) -> Array:
        """For each track."""
        return _by_track(self.history.distant_shares, self.prepared, self.per_row)

    @property
    def quanta(self) -> Array:
        return track_quanta(self.history, self.prepared, self.per_row)

    def pool_white(self, levels: Array, samples: Array, efficiency: float) -> Array:
        """Update the levels. Returns the samples that each now rests on."""
        rests_on = samples.copy()
        lines = (levels[None, None], rests_on[None, None])
        self._pool(*lines, np.array([efficiency]), self.history.noise, _WHITE)
        return rests_on

    def pool_bands(self, levels: Array, scatter: Array, efficiencies: Array) -> Array:
        """Update the levels, given the variances of their logarithms. Returns the new ones."""
        per_sample = (2 / efficiencies[:, None]).astype(np.float32)
        samples = per_sample / scatter
        self._pool(levels[:, None], samples[:, None], efficiencies, self.history.noise, _FIRST_BAND)
        pooled: Array = per_sample / samples
        return pooled

    def pool_sigma(self, variances: Array, samples: Array) -> None:
        """Update (pieces, tracks) variances.

        A frame that is coded again does this twice, which only gives its own samples more weight.
        """
        wait_for_previous()
        self._pool(variances[None], samples[None].copy(), np.ones(1), self.history.sigma, 0)

    def _pool(
        self, variances: Array, samples: Array, efficiencies: Array, past: Array, first: int
    ) -> None:
        _pool(variances, samples, efficiencies, self._tracks, self.samples, past, first)

    @cached_property
    def _tracks(self) -> _TrackLayout:
        prepared = self.prepared
        return _TrackLayout(prepared.coded, prepared.units.exponents, self.per_row, prepared.length)

    def cap_floor(self, floor: Array, white: Array, doubtful: Array) -> Array:
        """Keep a `doubtful` or short track's floor from rising, unless its white level doubled."""
        capped = floor.astype(np.float32)
        _cap(capped, white, doubtful, self._tracks, self.history.noise)
        return capped


@brief_kernel
def _pool(
    variances: Array,
    samples: Array,
    efficiencies: Array,
    tracks: _TrackLayout,
    window: int,
    estimates: Array,
    first: int,
) -> None:
    """Update (columns, pieces, tracks) variances and samples, and a history from column `first`.

    An estimate from n samples has a relative variance of 2 / (n × efficiency).
    """
    for column in range(len(variances)):
        for track in range(len(estimates) * tracks.per_row):
            past = estimates[track // tracks.per_row, first + column]
            unit = tracks.exponents[track] * math.log(4)
            for piece in range(variances.shape[1] if tracks.coded[track] else 0):
                place = (column, piece, track)
                count, variance = samples[place], variances[place]
                if not (count >= 1 and 0 < variance < np.inf):
                    continue
                change = past["log_variance"] - unit - math.log(variance)
                scatter = 2 / efficiencies[column] * (1 / count + 1 / past["samples"])
                agrees = past["samples"] > 0 and change**2 < _AGREEMENT_SIGMAS**2 * scatter
                older = max(0.0, min(past["samples"], window - count)) if agrees else 0.0
                if older:
                    variances[place] *= (count + older * math.exp(change)) / (count + older)
                past["log_variance"] = math.log(variances[place]) + unit
                past["samples"] = samples[place] = count + older


@brief_kernel
def _cap(
    floors: Array, whites: Array, doubtful: Array, tracks: _TrackLayout, estimates: Array
) -> None:
    coded, exponents, per_row, length = tracks
    for track in range(len(estimates) * per_row):
        if not (coded[track] and 0 < floors[track] < np.inf):
            continue
        row = estimates[track // per_row]
        past, ratio = row[_FLOOR], row[_FLOOR_OVER_WHITE]
        unit, white = exponents[track] * math.log(4), math.log(whites[track])
        if not (doubtful[track] or 2 * length <= past["samples"]):
            past["log_variance"], past["samples"] = math.log(floors[track]) + unit, length
            ratio["log_variance"] = math.log(floors[track]) - white
        elif past["samples"]:
            limit = max(past["log_variance"] - unit, white + ratio["log_variance"] - math.log(2))
            floors[track] = min(floors[track], _MOST_RISE * math.exp(limit))
