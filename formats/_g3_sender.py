"""A module for spt3g pipelines that hands each scan to a producer."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from ._common.g3_library import check_aligned, to_seconds, unpack_map


def g3_sender(producer: Any, key: str) -> Callable[[Any], None]:
    """For `G3Pipeline.Add`: sends each frame's timestreams to an uplink.

    producer: a `service.Producer`.
    key: the frames' G3TimestreamMap or G3SuperTimestream. Frames without it are not sent.

    Every sample keeps its own time, so a clock that drifts against the producer's rate is not
    mistaken for gaps. Frames go on down the pipeline unchanged. A frame that the producer refuses
    may be offered again, and is otherwise a gap.
    """
    # The ticks of the last sample that was taken, and the position after it.
    latest: tuple[int, int] | None = None
    period = 0.0
    # Of a frame that the producer refused: its first tick, and how many samples it had taken.
    refused: tuple[int, int] | None = None

    def send(frame: Any) -> None:
        nonlocal latest, period, refused
        if key not in frame or not len(frame[key].names):
            return
        check_aligned(frame[key], repr(key))
        names, data, ticks = unpack_map(frame[key])
        if not len(ticks):
            return
        period = float(np.median(np.diff(ticks))) if len(ticks) > 1 else period
        begins = int(ticks[0])
        done = refused[1] if refused and refused[0] == begins and refused[1] < len(ticks) else 0
        data, ticks = data[:, done:], ticks[done:]
        steps = np.diff(ticks, prepend=ticks[0] if latest is None else latest[0])
        skipped = np.rint(steps / period) - 1 if period > 0 else np.zeros(len(steps))
        times = to_seconds(ticks)
        for first, stop in pairwise(sorted({0, *np.flatnonzero(skipped), len(ticks)})):
            place: dict[str, float] = {"start": float(times[0])}
            if latest is not None:
                place = {"position": latest[1] + int(skipped[first])}
            refused = begins, done + first
            producer.send(
                data[:, first:stop], {"time": times[first:stop]}, detectors=names, **place
            )
            latest, refused = (int(ticks[stop - 1]), producer.position), None

    return send
