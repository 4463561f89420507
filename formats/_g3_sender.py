"""A module for spt3g pipelines that hands each frame to a producer."""

import inspect
import logging
import secrets
import time
from collections import deque
from collections.abc import Callable
from itertools import chain, pairwise
from typing import Any

import numpy as np

from ..codec import InputError
from ..codec.internal import ROUND_TO
from ._archive.attachments import END
from ._archive.outlines import OBSERVATION
from ._common.g3_frames import RawFrame
from ._common.g3_library import frame_bytes, to_seconds
from ._original.g3.records import FrameRecord, RecordWriter, times_checksum
from ._original.g3.take_apart import hollow_frame, whole_notice
from ._original.observation import ObservationWriter
from ._readers.g3.objects import FrameObjects
from ._readers.g3.scan import ChosenMaps, FrameScan, matching_keys, plausible_keys

log = logging.getLogger(__name__)

_MOST_WAITING = 1 << 26  # Bytes of frames that wait for room in the producer: a round number.


def g3_sender(producer: Any, key: str) -> Callable[[Any], None]:
    """For `G3Pipeline.Add`: sends every frame to an uplink, for `decompress --original`.

    producer: a `service.Producer`.
    key: the frames' G3TimestreamMap or G3SuperTimestream, or several as "I,Q". These go as samples,
        with their side channels and units. All else goes exactly, as attachments.

    The frames up to EndProcessing are one observation. Every sample keeps its own time, so a clock
    that drifts against the producer's rate is not mistaken for gaps. Frames go on down the pipeline
    unchanged. A frame that the producer refuses may be offered again, and is otherwise a gap.
    """
    sender = _FrameSender(producer, key)

    def send(frame: Any) -> None:
        sender.send(frame)

    return send


class _FrameSender:
    def __init__(self, producer: Any, key: str) -> None:
        self._producer, self._key, self._samples = producer, key, _ScanSender(producer)
        self._attaches = _can_attach(producer)
        self._records: RecordWriter | None = None
        self._identity = ""
        self._waiting: deque[tuple[str, bytes]] = deque()
        self._scans = self._left_out = 0
        self._warned_of: set[str] = set()
        # To know a frame that raised when it is offered again: the checksum of its times if its
        # samples were refused, and its bytes if only its attachments were.
        self._refused: int | None = None
        self._unattached: bytes | None = None

    def send(self, frame: Any) -> None:
        if frame.type == type(frame.type).EndProcessing:
            self._end()
        elif self._attaches or any(matching_keys(self._key, frame.keys()).values()):
            # A frame keeps the bytes that it was once turned into, so a copy is asked for them.
            raw = RawFrame.of(frame_bytes(type(frame)(frame)))
            if raw.content != self._unattached:
                self._take(FrameObjects(raw, frame))
            self._unattached = raw.content if self._attaches else None
        self._attach_waiting()
        self._unattached = None

    def _take(self, objects: FrameObjects) -> None:
        try:
            scan = self._scan(objects)
        except InputError:
            self._left_out += 1
            raise
        if not self._attaches:
            self._send_samples(scan, {})
            return
        records, hollow = self._records or self._begin(), hollow_frame(objects.raw, scan)
        for key in set(hollow.kept_whole) - self._warned_of:
            self._warned_of.add(key)
            log.warning(whole_notice(key))
        dropped = getattr(self._producer, "dropped", 0)
        self._send_samples(scan, {"meta": self._meta(scan, hollow.quanta)} if scan else {})
        is_full = sum(len(data) for _, data in self._waiting) >= _MOST_WAITING
        if is_full or getattr(self._producer, "dropped", 0) != dropped:
            self._left_out += 1
        else:
            self._own_up(records)
            records.add(hollow.record, hollow.content)
            records.flush()

    def _scan(self, objects: FrameObjects) -> FrameScan | None:
        widths = {key: width for key in objects.stored if (width := objects.width(key))}
        for key in chain(*matching_keys(self._key, objects.stored).values()):
            objects.check(key)
        keys = list(dict.fromkeys(chain(*matching_keys(self._key, widths).values())))
        chosen = ChosenMaps(self._key, keys, plausible_keys(widths), keys != [self._key])
        scan = chosen.scan(objects, self._scans)
        if scan and self._refused not in (None, times_checksum(scan.ticks)):
            self._give_up_refused()
            return chosen.scan(objects, self._scans)
        return scan

    def _send_samples(self, scan: FrameScan | None, options: dict[str, Any]) -> None:
        if scan:
            is_retry, self._refused = self._refused is not None, times_checksum(scan.ticks)
            self._samples.send(scan, is_retry, options)
            self._scans, self._refused = self._scans + 1, None

    def _give_up_refused(self) -> None:
        """Some of its samples may have been taken, so its number is not used again."""
        if self._refused is not None:
            self._scans, self._left_out, self._refused = self._scans + 1, self._left_out + 1, None

    def _meta(self, scan: FrameScan, quanta: float | list[float]) -> dict[str, Any]:
        """Every key every time, since the producer would keep an earlier frame's."""
        stream = scan.block.stream
        units = dict.fromkeys(stream.labels, stream.units) if stream.units else {}
        stated = {"channel_units": {}, "detector_units": units, **stream.meta}
        return {**stated, OBSERVATION: self._identity, ROUND_TO: quanta}

    def _begin(self) -> RecordWriter:
        def attach(name: str, data: bytes) -> None:
            self._waiting.append((name, data))

        self._identity = secrets.token_hex(8)
        name = time.strftime(f"%Y%m%d_%H%M%S_{self._identity[:6]}.g3", time.gmtime())
        self._records = RecordWriter(ObservationWriter(attach, self._identity, "G3", name))
        return self._records

    def _own_up(self, records: RecordWriter) -> None:
        if self._left_out:
            records.add(FrameRecord(left_out=self._left_out))
        self._left_out = 0

    def _end(self) -> None:
        self._give_up_refused()
        if self._records:
            if not self._scans:
                log.warning("no frame had samples under %r, so nothing was compressed", self._key)
            self._own_up(self._records)
            self._records.end()
        self._records = self._unattached = None

    def _attach_waiting(self) -> None:
        """What the producer drops is offered again with the next frame, which builds on it."""
        while self._waiting:
            name, data = self._waiting[0]
            dropped = getattr(self._producer, "dropped_attachments", 0)
            self._producer.attach(name, data)
            is_dropped = getattr(self._producer, "dropped_attachments", 0) != dropped
            if is_dropped and not name.endswith(f"/{END}"):
                return
            self._waiting.popleft()


class _ScanSender:
    """Gives each stretch of samples its position, from their times."""

    def __init__(self, producer: Any) -> None:
        self._producer = producer
        self._period = 0.0
        # The ticks of the last sample that was taken, and the position after it.
        self._latest: tuple[int, int] | None = None
        self._taken = 0  # Of the last scan's samples.

    def send(self, scan: FrameScan, is_retry: bool, options: dict[str, Any]) -> None:
        block, ticks, done = scan.block, scan.ticks, self._taken if is_retry else 0
        channels = {**block.channels, "time": to_seconds(ticks)}
        self._period = float(np.median(np.diff(ticks))) if len(ticks) > 1 else self._period
        steps = np.diff(ticks, prepend=ticks[0] if self._latest is None else self._latest[0])
        skipped = np.rint(steps / self._period) - 1 if self._period > 0 else np.zeros(len(steps))
        cuts = {done, *(done + np.flatnonzero(skipped[done:])), len(ticks)}
        for first, stop in pairwise(sorted(cuts)):
            place: dict[str, float] = {"start": float(channels["time"][first])}
            if self._latest is not None:
                place = {"position": self._latest[1] + int(skipped[first])}
            self._taken = first
            part = {name: values[first:stop] for name, values in channels.items()}
            self._producer.send(
                block.data[:, first:stop], part, detectors=block.stream.names, **place, **options
            )
            self._latest = int(ticks[stop - 1]), self._producer.position


def _can_attach(producer: Any) -> bool:
    """A stand-in or wrapper that was written for release 1.0 gets only the samples."""
    try:
        inspect.signature(producer.send).bind_partial(meta={})
    except (TypeError, ValueError):
        return False
    return hasattr(producer, "attach")
