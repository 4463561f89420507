"""Blocks of any length in, frames out.

`Encoder` is the public face of `StreamEncoder`, which cuts blocks into spans. `SpanEncoder` makes
each span's frames, for the uplink too.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
from numpy.typing import ArrayLike

from ._analysis.context import PartnerSurvey, RecentSamples
from ._analysis.noise.running_window import NOISE, new_history
from ._analysis.rounding import quanta_of
from ._container.description import Stream
from ._container.header import MAX_POSITION
from ._container.partition import TRACK_SAMPLES, frame_rows, span_length
from ._container.records import pack_end
from ._dtypes import Array, as_samples, native
from ._errors import InputError, whole_number
from ._frames import encode_frame, verbatim_frame
from ._settings import DEFAULT_BAND, DEFAULT_WINDOW, Settings
from ._spans import SpanCutter
from ._threads import await_turn, run_all, thread_count

_EXACT = Settings(lossless=True)
# A shorter span has too few bins to show a partner.
_SHORTEST_SURVEY = 256


class Encoder:
    """Compresses a stream block by block. The bytes do not depend on where the blocks were cut.

    Each call returns whole records; joined, they are what `decompress` or a `Decoder` reads.
    Without a `stream`, the first block decides its shape and type. The other keywords are those
    of `Settings`.
    """

    def __init__(
        self,
        stream: Stream | None = None,
        *,
        bits: int | None = None,
        plain: bool = False,
        max_noise: float | None = None,
        lossless: bool = False,
        window: int = DEFAULT_WINDOW,
        band: tuple[float, float] = DEFAULT_BAND,
        frame_samples: int | None = None,
        threads: int = 1,
    ) -> None:
        if not isinstance(stream, Stream | None):
            raise InputError("Encoder's first argument is a Stream: name the others, as in bits=3")
        self._settings = Settings(
            bits=bits,
            plain=plain,
            max_noise=max_noise,
            lossless=lossless,
            window=window,
            band=band,
            frame_samples=frame_samples,
        )
        self._threads = thread_count(threads)
        self._encoder = (
            None if stream is None else StreamEncoder(stream, self._settings, self._threads)
        )
        self._finished = False

    @property
    def pending(self) -> int:
        """Samples of each detector that are held back until their frame is full."""
        return self._encoder.pending if self._encoder else 0

    def encode(
        self,
        block: ArrayLike,
        channels: Mapping[str, ArrayLike] | None = None,
        *,
        position: int | None = None,
    ) -> bytes:
        """Add (detectors, samples) and a 1-D array for each side channel.

        A `position` beyond the end of the previous block leaves a gap in the stream.
        """
        self._check_open()
        samples = as_samples(block)
        sides = {name: as_samples(values) for name, values in (channels or {}).items()}
        encoder = self._encoder or StreamEncoder(
            describe(samples, sides), self._settings, self._threads
        )
        records = encoder.write(samples, sides, position)
        self._encoder = encoder
        return b"".join(records)

    def flush(self) -> bytes:
        """Frames for everything held back. Short frames cost more bits a sample."""
        self._check_open()
        return b"".join(self._encoder.flush()) if self._encoder else b""

    def finish(self, last: bool = True) -> bytes:
        """Flush and end the stream. Pass `last=False` if another follows in the same file."""
        self._check_open()
        if self._encoder is None:
            raise InputError("nothing was encoded: give the Encoder a Stream or a block first")
        self._finished = True
        return b"".join((*self._encoder.flush(), self._encoder.end(last)))

    def _check_open(self) -> None:
        if self._finished:
            raise InputError("this Encoder has finished: make a new one")


def describe(samples: Array, channels: Mapping[str, Array]) -> Stream:
    types = tuple((name, values.dtype.str) for name, values in channels.items())
    return _stream_of(samples.shape[:-1], samples.dtype.str, types)


@lru_cache(maxsize=16)
def _stream_of(rows: tuple[int, ...], dtype: str, channels: tuple[tuple[str, str], ...]) -> Stream:
    """Chunks and scans come in one shape again and again."""
    return Stream(rows[0] if rows else 1, dtype, channels=dict(channels), flat=not rows)


class SpanEncoder:
    """Shares a stream's spans out into frames, and keeps their running windows between spans."""

    def __init__(self, stream: Stream, span: int) -> None:
        self.stream = stream
        self._rows = frame_rows(stream.detectors, span, np.dtype(stream.dtype).itemsize)
        self._history = new_history(stream.detectors + len(stream.channels))
        if stream.meta:
            self._history.quanta[: stream.detectors] = quanta_of(stream)
        self._survey: PartnerSurvey | None = None
        self._recent = {
            rows.start: RecentSamples() for rows in self._rows if 2 * span <= TRACK_SAMPLES
        }
        self.frames_per_span = len(stream.channels) + len(self._rows)

    def jobs(
        self,
        read: Callable[[int, slice], Array],
        position: int,
        samples: int,
        settings: Settings,
        is_verbatim: bool = False,
    ) -> Iterator[Callable[[], bytes]]:
        """A job for each frame of a span, in the order of their records.

        A job gets its samples from `read(array, rows)`, where array 0 is the detectors and 1 the
        first side channel. It follows the same job of the previous span, in order or by `run_all`.
        With `is_verbatim`, the frames are exact whatever the settings: larger, but quick to make.
        """
        if self._survey:
            self._survey = self._survey.for_next_span(samples)
        elif len(self._rows) > 1 and samples >= _SHORTEST_SURVEY:
            self._survey = PartnerSurvey(self._rows, samples)
        stream, survey = self.stream, self._survey

        def channel_frame(index: int) -> bytes:
            row = stream.detectors + index
            return encode_frame(
                read(1 + index, slice(0, 1)),
                _EXACT,
                self._history[row : row + 1],
                stream_id=stream.id,
                position=position,
                first=index,
                is_channel=True,
            )

        def detector_frame(rows: slice) -> bytes:
            if is_verbatim or stream.attached_to is not None:
                return verbatim_frame(
                    read(0, rows), stream_id=stream.id, position=position, first=rows.start
                )
            history = self._history[rows]
            if survey or self._recent:
                await_turn(NOISE)  # Both carry on from the span before.
            if survey and not settings.lossless:
                shares = survey.shares(partial(read, 0), settings)
                history = replace(history, distant_shares=shares[rows])
            values = read(0, rows)
            if self._recent and not settings.lossless:
                self._recent[rows.start].add(values, position, settings, history)
            return encode_frame(
                values,
                settings,
                history,
                stream_id=stream.id,
                position=position,
                first=rows.start,
                is_channel=False,
            )

        yield from (partial(channel_frame, index) for index in range(len(stream.channels)))
        yield from (partial(detector_frame, rows) for rows in self._rows)


class StreamEncoder:
    """The records of one stream."""

    def __init__(self, stream: Stream, settings: Settings, threads: int) -> None:
        self._stream = stream
        self._settings = settings
        self._threads = threads
        span = span_length(stream.detectors, settings.frame_samples)
        self._cutter = SpanCutter(span)
        self._span_encoder = SpanEncoder(stream, span)
        self._unsent = [stream.to_record()]
        self._position = 0
        self._frames = 0

    @property
    def pending(self) -> int:
        return self._cutter.pending

    def write(
        self,
        samples: Array,
        channels: Mapping[str, Array],
        position: int | None = None,
        flush: bool = False,
    ) -> list[bytes]:
        arrays = self._checked(samples, channels)
        expected = self._position + self.pending
        if position is None:
            position = expected
        position = whole_number("position", position, 0, MAX_POSITION - samples.shape[-1])
        if position < expected:
            raise InputError(
                f"position {position} is before the previous block's end, {expected}: "
                "start a new stream for samples that overlap"
            )
        records = []
        if position > expected:
            records = self.flush()
            self._position = position
        return records + self._encode(self._cutter.cut(arrays, flush))

    def flush(self) -> list[bytes]:
        return self._encode(self._cutter.drain())

    def end(self, last: bool) -> bytes:
        return pack_end(self._frames, last)

    def _encode(self, spans: list[list[Array]]) -> list[bytes]:
        jobs: list[Callable[[], bytes]] = []
        for arrays in spans:
            read, samples = partial(_read, arrays), arrays[0].shape[1]
            jobs += self._span_encoder.jobs(read, self._position, samples, self._settings)
            self._position += samples
        # A frame needs the running window that the same rows left one span earlier.
        frames = run_all(jobs, self._threads, period=self._span_encoder.frames_per_span)
        self._frames += len(frames)
        records, self._unsent = self._unsent + frames, []
        return records

    def _checked(self, samples: Array, channels: Mapping[str, Array]) -> list[Array]:
        stream = self._stream
        samples = np.atleast_2d(samples)
        if len(samples) != stream.detectors:
            raise InputError(
                f"the block has {len(samples)} rows and the stream {stream.detectors} detectors: "
                "pass (detectors, samples), and start a new stream if the detectors change"
            )
        if channels.keys() != stream.channels.keys():
            raise InputError(
                f"the block has side channels {list(channels)} and the stream "
                f"{list(stream.channels)}: send the same ones with every block"
            )
        _check_type("the block", samples, stream.dtype)
        for name, dtype in stream.channels.items():
            _check_type(f"side channel {name!r}", channels[name], dtype)
            if channels[name].shape != samples.shape[1:]:
                raise InputError(
                    f"side channel {name!r} has shape {channels[name].shape}: "
                    f"give it one value for each of the block's {samples.shape[1]} samples"
                )
        return [samples, *(channels[name][None] for name in stream.channels)]


def _read(arrays: list[Array], array: int, rows: slice) -> Array:
    return arrays[array][rows]


def _check_type(what: str, values: Array, expected: str) -> None:
    if native(values.dtype) != native(expected):
        raise InputError(
            f"{what} is {values.dtype.name}, but the stream has it as {np.dtype(expected).name}: "
            "convert it, or start a new stream"
        )
