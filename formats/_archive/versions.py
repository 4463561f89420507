"""The best version of each sample, where a run has upgrades beside its first files.

An upgrade is a file of the same run, for some or all of its detectors, that came by request or from
a kept copy. Nothing is rewritten when one arrives, so every state on the way can be read. Readers
cut the run wherever a span begins or ends, and take each detector from the frame with the least
error. An upgrade that lies over nothing fills the hole.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np

from ...codec import FormatError, Stream
from ...codec.internal import Array, read_receipt, unpack
from .._common.gaps import reach_of
from .descriptions import variant
from .index import Entry, FrameLocation, FrameUse, IndexedSpan, MixedSpan, Rows, read_frame, uses_of
from .layout import run_file
from .selection import labels_of, own_labels, rows_of


def best_versions(files: Iterable[tuple[list[Entry], float]]) -> Iterator[Entry]:
    """Takes one run's files in order, each with the position at which the next begins."""
    spans: list[IndexedSpan] = []
    others: list[tuple[float, Entry]] = []
    told: list[Entry] = []
    done = 0
    for entries, following in files:
        spans += [entry for entry in entries if isinstance(entry, IndexedSpan)]
        # An upgrade repeats the notes of what it lies over.
        notes = [entry for _, entry in others if isinstance(entry, dict)]
        others += [pair for pair in _placed(entries, done) if pair[1] not in notes + told]
        others.sort(key=lambda pair: pair[0])
        begun = [span for span in spans if span.position < following]
        for span in best_spans(begun, done, following):
            while others and others[0][0] <= span.position:
                entry = others.pop(0)[1]
                told += [entry] if isinstance(entry, dict) else []
                if not _is_made_good(entry, spans):
                    yield entry
            yield span
            done = span.stop
        spans = [span for span in spans if span.stop > done]
    yield from (entry for _, entry in others)


def _is_made_good(entry: Entry, spans: list[IndexedSpan]) -> bool:
    """Whether this is the note of a partial span, all of which has come again."""
    if not (isinstance(entry, dict) and entry.get("kind") == "damaged"):
        return False
    reached, stop = entry.get("position"), entry.get("stop")
    if not (isinstance(reached, int) and isinstance(stop, int)):
        return False
    upgrades = (s for s in spans if (name := run_file(s.path.name)) and name.kind == "upgrade")
    return reach_of(((span.position, span.stop) for span in upgrades), reached) >= stop


def _placed(entries: list[Entry], first: int) -> Iterator[tuple[float, Entry]]:
    """What is no span goes where the file's previous span stopped."""
    reached = next((one.position for one in entries if isinstance(one, IndexedSpan)), first)
    for entry in entries:
        if isinstance(entry, IndexedSpan):
            reached = entry.stop
        else:
            yield reached, entry


def best_spans(spans: list[IndexedSpan], start: int, stop: float) -> Iterator[IndexedSpan]:
    """What versions of one run have between these positions, without overlaps."""
    edges = {int(min(max(e, start), stop)) for span in spans for e in (span.position, span.stop)}
    waiting, over = sorted(spans, key=lambda span: -span.position), list[IndexedSpan]()
    for position, end in pairwise(sorted(edges)):
        while waiting and waiting[-1].position <= position:
            over.append(waiting.pop())
        if over := [span for span in over if span.stop > position]:
            yield _best(over, position, end)


def _best(spans: list[IndexedSpan], position: int, stop: int) -> IndexedSpan:
    stream = _union(tuple(dict.fromkeys(span.stream for span in spans)))
    frames = [
        use._replace(rows=places_in(span.stream, stream)[use.rows])
        for span in spans
        for use in uses_of(span)
    ]
    winners = _winners(frames, stream.detectors)
    uses = [
        use._replace(own=use.own[wins], rows=use.rows[wins])
        for index, use in enumerate(frames)
        if (wins := winners[use.rows] == index).any()
    ]
    sources = list(dict.fromkeys(use.span for use in uses)) or spans[:1]
    first = sources[0]
    is_whole = first.is_whole and first.stream == stream
    if len(sources) == 1 and is_whole and (first.position, first.stop) == (position, stop):
        return first
    sides = max([*sources, *spans], key=lambda span: len(span.channels))
    types = [span.dtype for span in sources if span.dtype is not None]
    return MixedSpan(
        variant(stream, stream.names, channels=sides.stream.channels)
        if sides.stream.channels != stream.channels
        else stream,
        position,
        stop,
        channels=sides.channels,
        dtype=np.result_type(*types) if types else None,
        path=first.path,
        uses=uses,
        sides=sides,
    )


def _winners(frames: list[FrameUse], detectors: int) -> Rows:
    """For each row, the index of its best frame, or -1. Frames are read only to break a tie."""
    winners, errors = np.full(detectors, -1), np.full(detectors, math.inf)
    lossy = np.zeros(detectors, int)
    for index, use in enumerate(frames):
        if not use.frame.is_exact:
            lossy[use.rows] += 1
        elif (winners[use.rows] < 0).all() or _is_intact(use):
            winners[use.rows], errors[use.rows] = index, -1
        else:
            winners[alone := use.rows[winners[use.rows] < 0]], errors[alone] = index, -1
    for index, use in enumerate(frames):
        if not use.frame.is_exact and (is_open := errors[use.rows] >= 0).any():
            has_rival = (lossy[use.rows[is_open]] > 1).any()
            own = _errors(use.span, use.frame) if has_rival else np.zeros(use.frame.rows)
            wins = is_open & ((own < errors[use.rows]) | (winners[use.rows] < 0))
            winners[use.rows[wins]], errors[use.rows[wins]] = index, own[wins]
    return winners


def _is_intact(use: FrameUse) -> bool:
    try:
        with use.span.path.open("rb", buffering=0) as file:
            unpack(read_frame(file, use.frame))
    except FormatError:
        return False
    return True


def _errors(span: IndexedSpan, frame: FrameLocation) -> Array:
    try:
        with span.path.open("rb", buffering=0) as file:
            return np.nan_to_num(read_receipt(read_frame(file, frame)).error, nan=math.inf)
    except FormatError:
        return np.full(frame.rows, math.inf)


@lru_cache(maxsize=8)
def _union(streams: Sequence[Stream]) -> Stream:
    widest = max(streams, key=lambda stream: stream.detectors)
    labels = labels_of(streams)
    if len(labels) == widest.detectors:
        return widest
    return variant(widest, tuple(labels), detectors=len(labels), flat=False)


@lru_cache(maxsize=16)
def places_in(part: Stream, whole: Stream) -> Rows:
    """The row in `whole` of each detector of `part` that it has."""
    if not (part.names or whole.names):
        return np.arange(min(part.detectors, whole.detectors))
    return np.array(list(rows_of(own_labels(whole), own_labels(part)).values()), np.intp)
