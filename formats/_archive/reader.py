"""One stream of a .tpk file or of the ground's archive, decoded only where it is asked for."""

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, lru_cache, partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...codec import Block, InputError, Stream
from ...codec.internal import Attachment, native, thread_count
from .._common.recording import Recording
from .attachments import users_attachments
from .catalogue import (
    ArchiveMember,
    check_compressed,
    chosen_window,
    entries_of,
    first_stream,
    labels_in,
    near,
    one_stream,
)
from .descriptions import Names, compact, variant
from .index import Damage, Rows
from .read_plan import ReadPlan, SpanSlice, View, Window, plan, refusal
from .selection import Detectors, Moment, labels_of, own_labels, pick, rows_of


class Archive(Recording):
    """A .tpk file, or an archive's folder as it stands when opened. The ground may be running.

    `archive[detectors, samples]` is an array. `chunks()` gives blocks with names and times.

    path: the file or the folder.
    stream: which stream, if there are several.
    detectors: numbers, names, patterns such as "w1_*", or a slice.
    start, stop: keep the samples with start <= time < stop: Unix seconds, ISO 8601 or a datetime.
    samples: a slice of the stored samples, counted from the first that `start` keeps.
    salvage: leave gaps where the data is damaged, and list them in `notices`, instead of raising.
    threads: how many frames to decode at once.
    """

    samples: int
    names: Sequence[str]
    """Every selected detector. If the set changes on the way, some blocks lack some of them."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        stream: str | None = None,
        detectors: Detectors | None = None,
        start: Moment | None = None,
        stop: Moment | None = None,
        samples: slice | None = None,
        salvage: bool = False,
        threads: int = 1,
    ) -> None:
        super().__init__(Path(path))
        self.format = "archive" if self.path.is_dir() else "tpk"
        self._threads = thread_count(threads)
        # To be salvaged, a file need not even start as a .tpk file does.
        if not (salvage and self.path.is_file()):
            check_compressed(self.path)
        self.signal, self._files = one_stream(self.path, stream)
        members, window = self._files.samples, chosen_window(start, stop, [self._files])
        self._window, self._salvage = window, salvage
        nearby = near(self.path, members, window)
        first = first_stream(nearby or members)
        if not members:
            first = Stream(1, "uint8", self.signal)  # Nothing but attachments was sent.
        if first is None:
            damages = (one for one in entries_of(members, salvage) if isinstance(one, Damage))
            damage = next(damages, self.path)
            raise (
                refusal(damage)
                if not salvage
                else InputError(f"{damage}, and nothing is intact: use another copy")
            )
        wanted = None if detectors is None else _wanted(detectors, nearby, members)
        view, self._is_selection = _viewer(wanted), wanted is not None
        self._plan = _plan(nearby, view, window, samples, salvage)
        self.notices += self._plan.notices
        pieces = self._plan.pieces
        if not pieces and salvage and self.notices:
            raise InputError(f"{self.notices[0]}, and nothing selected is intact: use another copy")
        if members and not pieces and any(choice is not None for choice in (window, samples)):
            self._plan.check()
            raise InputError(f"{self.path} has no samples there: `todpack info` shows its extent")
        self.stream = pieces[0].stream if pieces else view(first, first.dtype)[0]
        kept = [compact(piece.stream) for piece in pieces] or [self.stream]
        self.names = labels_of(kept)
        if wanted:
            self.names = tuple(rows_of(self.names, wanted))
        self.samples = self._plan.samples

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.names), self.samples

    def __getitem__(self, key: Detectors | tuple[Detectors, int | slice]) -> NDArray[Any]:
        """Index as a (detectors, samples) array. A slice must not cross a gap or a new run."""
        detectors, samples = key if isinstance(key, tuple) else (key, slice(None))
        names = pick(self.names, detectors)
        if isinstance(samples, slice):
            chosen = range(self.samples)[samples]
            forward = slice(samples.start, samples.stop)
            if chosen.step < 0:
                forward = slice(chosen[-1], chosen[0] + 1) if chosen else slice(0, 0)
        elif isinstance(samples, int | np.integer) and -self.samples <= samples < self.samples:
            chosen, forward = range(1), slice(samples, samples + 1 or None)
        else:
            raise InputError(f"{samples!r} is not among the {self.samples} samples: give a slice")
        data = self._gather(self._plan.cut(forward), names)[:, :: chosen.step]
        alone = isinstance(detectors, int | np.integer) or (
            isinstance(detectors, str) and names == [detectors]
        )
        return data[0 if alone else slice(None), slice(None) if isinstance(samples, slice) else 0]

    def attachments(self) -> Iterator[Attachment]:
        """What `Producer.attach` sent, in order. `start` and `stop` select among them by time.

        Each has `name`, `data`, and the `position` and `time` of the sample that came next.
        Reading adds to `notices` what the producer dropped, and what has come only in part.
        """
        losses = self.notices if self._salvage else None
        return users_attachments(self._files, self._window, losses, self.notices)

    def _gather(self, part: ReadPlan, names: list[str]) -> NDArray[Any]:
        part.check()
        done = 0
        for before, after in pairwise(part.pieces):
            done += before.samples
            if not before.leads_to(after):
                raise InputError(
                    f"a gap, an overlap or a new run comes {done} samples into this slice, and "
                    "one array would hide it: slice either side of it, or read with chunks()"
                )
        dtype = np.result_type(*{p.stream.dtype for p in part.pieces} or [self.stream.dtype])
        data, done = np.empty((len(names), part.samples), dtype), 0
        narrow = lru_cache(maxsize=1)(lambda stream: _narrowed(stream, names))
        for piece in part.pieces:
            stream, rows = narrow(piece.stream)
            block = replace(piece, stream=stream, rows=piece.rows[rows]).decode(self._threads)
            data[:, done : done + piece.samples] = block.data
            done += piece.samples
        return data

    def _assume_rate(self, rate: float) -> None:
        if self.stream.rate not in (None, rate):
            raise InputError(f"{self.path} states its rate, {self.stream.rate:g} Hz: drop --rate")
        rated = cache(lambda one: compact(variant(one, one.names, rate=one.rate or rate)))
        self.stream = rated(self.stream)
        self._plan.pieces = [replace(p, stream=rated(p.stream)) for p in self._plan.pieces]

    def _blocks(self, samples: int) -> Iterator[Block]:
        if not self._files.samples:
            self._notice("the stream has only attachments: `decompress --original` gives them")
        return (piece.decode(self._threads) for piece in self._checked_pieces())

    def _checked_pieces(self) -> list[SpanSlice]:
        self._plan.check()
        return self._plan.pieces


def _wanted(
    detectors: Detectors, nearby: list[ArchiveMember], members: list[ArchiveMember]
) -> Names:
    """Numbers and patterns count among all the stream's detectors, whatever the times."""
    items = [detectors] if isinstance(detectors, str) else detectors
    if len(nearby) < len(members) and isinstance(items, list | tuple):
        names = tuple(item for item in items if isinstance(item, str))
        if names and len(rows_of(labels_in(nearby), names)) == len(items):
            return names
    return tuple(dict.fromkeys(pick(labels_in(members), detectors)))


def whole_plan(members: list[ArchiveMember]) -> ReadPlan:
    return _plan(members, _viewer(None), None, None, salvage=False)


def _plan(
    members: list[ArchiveMember],
    view: View,
    window: Window | None,
    samples: slice | None,
    salvage: bool,
) -> ReadPlan:
    def holding(start: float, stop: float) -> ReadPlan:
        return plan(entries_of(members, salvage), view, window, salvage, held=(start, stop))

    if samples is None:
        return holding(0, math.inf)
    start, stop = samples.start or 0, math.inf if samples.stop is None else samples.stop
    if min(start, stop) < 0:
        # Count first. The archive may grow before the second pass, so the end is left open.
        start, stop = samples.indices(holding(0, 0).samples)[0], math.inf
    return holding(start, stop).cut(samples)


def _viewer(wanted: Names | None) -> View:
    """Streams as they are decoded: of the selected detectors, in the decoded type."""

    @lru_cache(maxsize=8)
    def select(names: Names | None, detectors: int) -> tuple[Names | None, Rows]:
        labels = own_labels(Stream(detectors, "int8", names=names))
        if wanted is None:
            return tuple(labels) if names else None, np.arange(detectors)
        rows = rows_of(labels, wanted)
        return tuple(rows), np.array(list(rows.values()), np.intp)

    @lru_cache(maxsize=8)
    def view(stream: Stream, dtype: Any) -> tuple[Stream, Rows]:
        names, rows = select(stream.names, stream.detectors)
        channels = {name: native(kind).name for name, kind in stream.channels.items()}
        decoded = partial(variant, stream, dtype=native(dtype).name, channels=channels)
        return decoded(names, detectors=len(rows)) if len(rows) else decoded(stream.names), rows

    return view


def _narrowed(stream: Stream, names: list[str]) -> tuple[Stream, Rows]:
    rows = rows_of(own_labels(stream), names)
    if absent := [name for name in names if name not in rows]:
        raise InputError(f"detector {absent[0]!r} is absent from these samples: choose others")
    return Stream(len(names), stream.dtype), np.array([rows[name] for name in names], np.intp)
