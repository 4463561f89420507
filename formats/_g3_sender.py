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
    mistaken for gaps. Frames go on down the pipeline unchanged.
    """
    latest: int | None = None
    period = 0.0

    def send(frame: Any) -> None:
        nonlocal latest, period
        if key not in frame or not len(frame[key].names):
            return
        check_aligned(frame[key], repr(key))
        names, data, ticks = unpack_map(frame[key])
        if not len(ticks):
            return
        steps = np.diff(ticks, prepend=ticks[0] if latest is None else latest)
        period = float(np.median(steps[1:])) if len(steps) > 1 else period
        skipped = np.rint(steps / period) - 1 if period > 0 else np.zeros(len(steps))
        times = to_seconds(ticks)
        for first, stop in pairwise(sorted({0, *np.flatnonzero(skipped), len(ticks)})):
            place: dict[str, float] = {"position": producer.position + int(skipped[first])}
            if latest is None and first == 0:
                place = {"start": float(times[0])}
            channels = {"time": times[first:stop]}
            producer.send(data[:, first:stop], channels, detectors=names, **place)
        latest = int(ticks[-1])

    return send
