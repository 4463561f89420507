"""The last week of a daemon's figures, thinned as it grows, and kept across restarts."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel

from ..counters import NoiseMap
from ..memory import Memory
from ..status import QuotaStatus, Status

_DAY = 86_400
_LONGEST_SECONDS = 7 * _DAY
# About one for each pixel of a chart.
_MOST_POINTS = 700
# A stream that has been silent for longer than a span may be held says nothing of the present.
_LIVE_SECONDS = 900


class Point(NamedTuple):
    """`total` is all that was ever on the link, and `volume` the part of it in the last window."""

    time: float
    backlog: int
    total: int
    volume: int
    quota: int | None
    level: float | None
    median: float | None
    worst: float | None


class _Points(BaseModel):
    step: float = 1.0
    points: list[Point] = []


class ChartHistory:
    def __init__(self, folder: Path) -> None:
        self._memory = Memory(folder / ".history", _Points)
        points = self._memory.state.points
        self._total_before = points[-1].total if points else 0

    def add(self, status: Status, maps: Mapping[str, NoiseMap], is_last: bool) -> tuple[Point, ...]:
        """Returns the points so far, which end with the present."""
        state, now = self._memory.state, status.updated
        # What lies in the future was written before the clock was set back.
        points = [one for one in state.points if now - _LONGEST_SECONDS < one.time <= now]
        present = self._point(status, maps, points)
        is_due = not points or now - points[-1].time >= state.step
        state.points = [*points, present] if is_due else points
        if len(state.points) > _MOST_POINTS:
            state.points, state.step = (
                state.points[::2],
                min(2 * state.step, _LONGEST_SECONDS / _MOST_POINTS),
            )
        self._memory.save_if_due(is_last)
        return (*points, present)

    def _point(self, status: Status, maps: Mapping[str, NoiseMap], points: list[Point]) -> Point:
        quotas, total = quotas_of(status), self._total_before + status.link_bytes
        if quotas:
            volume = sum(one.volume for one in quotas)
        else:
            times, totals = [one.time for one in points], [one.total for one in points]
            volume = total - int(
                np.interp(status.updated - _DAY, times, totals, left=totals[0]) if points else 0
            )
        live = [
            one for name, one in maps.items() if status.streams[name].silent_seconds < _LIVE_SECONDS
        ]
        lossy = np.concatenate([[], *(one.increases[one.increases > 0] for one in live)])
        return Point(
            time=status.updated,
            backlog=status.backlog_bytes,
            total=total,
            volume=volume,
            quota=sum(one.bytes for one in quotas) or None,
            level=max((one.noise for one in quotas), default=None),
            median=float(np.median(lossy)) if lossy.size else None,
            worst=float(lossy.max()) if lossy.size else None,
        )


def quotas_of(status: Status) -> list[QuotaStatus]:
    """An uplink's own, or those that a ground has been told."""
    return [one for one in (status.quota, *(u.quota for u in status.uplinks.values())) if one]
