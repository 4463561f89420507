"""When each stream was last heard, so that one that stops raises an alarm."""

import time
from collections.abc import MutableMapping
from pathlib import Path

from pydantic import BaseModel

from ...codec import Stream
from ...formats.internal import LAST_DATE
from .memory import Memory, and_others, names_to_forget, status_command
from .status import StreamStatus, duration

# A round bound on the status and the file, should a producer invent names without end.
_MOST_STREAMS = 1000


class _Heard(BaseModel):
    """Unix times: when samples last came, and what the stream's own clock gave the last of them."""

    arrived: float
    last_sample: float
    began: str = ""  # the time in the name of that sample's run
    session: str = ""
    closed: bool = False


class _Streams(BaseModel):
    streams: dict[str, _Heard] = {}


class StreamWatch:
    def __init__(self, folder: Path, stopped_after: float) -> None:
        self.memory = Memory(folder / ".streams", _Streams)
        self._streams = self.memory.state.streams
        self._folder = folder
        self._stopped_after = stopped_after

    def hear(self, stream: Stream, stop: int, session: str = "") -> None:
        """Samples up to position `stop` are on disk."""
        now, before = time.time(), self._streams.pop(stream.name, None)
        last = now
        if stream.start is not None and stream.rate:
            last = stream.start + (stop - 1) / stream.rate
        heard = _Heard(
            arrived=now,
            # Later times come from absurd rates.
            last_sample=last if 0 <= last < LAST_DATE else now,
            began=stream.run.partition("-")[0],
            session=session,
        )
        # A late file is a sign of life, but does not hold the last sample. A new run may well go
        # back in time, and so may a producer's block, which is in no run yet.
        if before and "" < heard.began <= before.began and last < before.last_sample:
            heard.began, heard.last_sample = before.began, before.last_sample
        self._streams[stream.name] = heard
        self.memory.has_news |= not before or before.closed
        if len(self._streams) > _MOST_STREAMS:
            closed = (name for name, one in self._streams.items() if one.closed)
            del self._streams[next(closed, next(iter(self._streams)))]

    def close(self, session: str) -> None:
        """A producer has said that it is done, so its silence is no fault."""
        for heard in self._streams.values():
            if heard.session == session:
                heard.closed = self.memory.has_news = True

    def update(self, statuses: MutableMapping[str, StreamStatus], is_last: bool) -> str | None:
        """Give each stream's status its times. Returns the text of the `stopped` alarm."""
        for name in names_to_forget(self._folder, "stream"):
            self._streams.pop(name, None)
            statuses.pop(name, None)
            self.memory.has_news = True
        now, stopped = time.time(), []
        for name, heard in self._streams.items():
            # A clock that was set back must not put the alarm off.
            heard.arrived = min(heard.arrived, now)
            if name not in statuses:
                statuses[name] = StreamStatus()
            status = statuses[name]
            status.last_sample_seconds, status.closed = heard.last_sample, heard.closed
            status.silent_seconds = now - heard.arrived
            if status.silent_seconds > self._stopped_after and not heard.closed:
                retire = status_command(self._folder, "--retire-stream", name)
                stopped.append(
                    f"stream {name!r} has had no sample for {duration(status.silent_seconds)}: "
                    f"check its producer, or run {retire}"
                )
        self.memory.save_if_due(is_last)
        return and_others(stopped)
