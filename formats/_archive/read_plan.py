"""What a selection will decode, and which damage stands in its way."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...codec import InputError, Stream
from .index import Damage, Entry, IndexedSpan
from .pieces import Rows, SpanSlice, refusal, times_of

View = Callable[[Stream, Any], tuple[Stream, Rows]]
Window = tuple[float, float]


@dataclass
class ReadPlan:
    pieces: list[SpanSlice] = field(default_factory=list)
    losses: list[tuple[int, Damage]] = field(default_factory=list)
    """Damage that may have cost selected samples, each after how many samples it comes."""
    notices: list[str] = field(default_factory=list)
    samples: int = 0

    def add(self, piece: SpanSlice) -> None:
        self.pieces.append(piece)
        self.samples += piece.samples

    def check(self) -> None:
        if self.losses:
            raise refusal(self.losses[0][1])

    def cut(self, samples: slice) -> "ReadPlan":
        if samples.step not in (None, 1):
            raise InputError("samples must be a slice without a step: thin the result instead")
        start, stop, _ = samples.indices(self.samples)
        # A loss renumbers every sample after it, and every sample that is counted from the end.
        ends = [samples.start or 0, -1 if samples.stop is None else samples.stop]
        reach = math.inf if min(ends) < 0 else ends[1]
        part = ReadPlan(
            losses=[loss for loss in self.losses if loss[0] < reach], notices=self.notices
        )
        for piece in self.pieces:
            low, high = max(start, 0), min(stop, piece.samples)
            if low < high:
                part.add(replace(piece, start=piece.start + low, stop=piece.start + high))
            start, stop = start - piece.samples, stop - piece.samples
        return part


def plan(entries: list[Entry], view: View, window: Window | None, salvage: bool) -> ReadPlan:
    result = ReadPlan()
    start, stop = window or (-math.inf, math.inf)
    pending: list[Damage] = []
    previous, reached = None, -math.inf

    def settle(following: IndexedSpan | None, resumes: float) -> None:
        seamless = previous and following and previous.leads_to(following)
        apart = reached <= resumes and (reached >= stop or resumes <= start)
        for damage in pending:
            result.notices.append(str(damage))
            if not (salvage or seamless or apart):
                result.losses.append((result.samples, damage))
        pending.clear()

    for entry in entries:
        if isinstance(entry, Damage):
            pending.append(entry)
        elif isinstance(entry, dict) and entry.get("kind") == "damaged":
            result.notices.append(f"damaged on the way: {entry.get('text')}")
        if not isinstance(entry, IndexedSpan):
            continue
        ranges, first, last = within(entry, window)
        settle(entry, first)
        previous, reached = entry, last
        stream, rows = view(
            entry.stream, entry.stream.dtype if entry.dtype is None else entry.dtype
        )
        for low, high in ranges if len(rows) else []:
            piece = SpanSlice(entry, low, high, stream, rows)
            if not salvage or piece.intact:
                result.add(piece)
            else:
                result.notices.append(
                    f"left out {piece.samples} samples from position {piece.position}, "
                    "some of whose frames are lost"
                )
    settle(None, math.inf)
    return result


def within(span: IndexedSpan, window: Window | None) -> tuple[list[tuple[int, int]], float, float]:
    """The stretches of a span inside the window, and the times of its ends if they matter."""
    stream = span.stream
    if window and "time" not in stream.channels and None in (stream.start, stream.rate):
        raise InputError(f"{span.path} does not record times: select by --samples instead")
    times = times_of(span) if window else None
    if window is None or times is None:
        return [(0, span.samples)], math.inf, -math.inf
    inside = (times >= window[0]) & (times < window[1])
    edges = np.flatnonzero(np.diff(inside, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True)), times[0], times[-1]
