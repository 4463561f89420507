"""What a request chooses of the kept copy. Nothing in a request ever becomes part of a path."""

from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ....codec import InputError
from ....codec.internal import Array
from ....formats.internal import (
    KeptSpan,
    chosen_ranges,
    chosen_rows,
    folder_name,
    kept_files,
    kept_spans,
    run_files,
)
from ..._protocol.requests import NO_SUCH, PartRange, Request
from ..._protocol.runs import split_key
from .part_log import logged_parts

# Pieces come in the order of their places, so an answer can go on after a restart.
Place = tuple[str, str, int]


class KeptPiece(NamedTuple):
    """Positions `start` to `stop` of some rows of a kept span."""

    place: Place
    kept: KeptSpan
    start: int
    stop: int
    rows: Array


class Shortfall(NamedTuple):
    """Why a part of what was asked for is not sent."""

    reason: str


_DAMAGED = Shortfall("a part of the kept copy is damaged")
_GONE = Shortfall("a part of it is not in the kept copy")


def pieces_of(folder: Path, request: Request) -> Iterator[KeptPiece | Shortfall]:
    if request.parts:
        yield from _parts(folder, request.parts)
        return
    runs = None if request.stretches is None else {run for run, _, _ in request.stretches}
    try:
        streams = kept_files(folder, request.stream, request.window, runs)
    except InputError:
        yield Shortfall(f"{NO_SUCH} stream")
        return
    for name, (samples, attached) in streams.items():
        yield from _samples(name, samples, request)
        if request.attachments_from is not None:
            yield from _attachments(name, attached, request.attachments_from)


def _samples(name: str, files: list[Path], request: Request) -> Iterator[KeptPiece | Shortfall]:
    counted = found = 0
    for kept in _spans(files, is_attached=False):
        if not isinstance(kept, KeptSpan):
            yield kept
            continue
        span, run, stretches = kept.span, kept.span.stream.run, request.stretches
        if request.samples:
            (first, stop), shift = request.samples, span.position - counted
            stretches = ((run, first + shift, span.stop if stop is None else stop + shift),)
            counted += span.samples
        rows = chosen_rows(span.stream, request.detectors)
        for first, stop in chosen_ranges(span, request.window, stretches):
            found += stop - first
            if len(rows):
                yield KeptPiece((name, run, first), kept, first, stop, rows)
    if found < sum(stop - first for _, first, stop in request.stretches or ()):
        yield _GONE


def _attachments(
    name: str, files: list[Path], held: dict[str, int]
) -> Iterator[KeptPiece | Shortfall]:
    for kept in _spans(files, is_attached=True):
        if not isinstance(kept, KeptSpan):
            yield kept
        elif (span := kept.span).stop > held.get(span.stream.run, 0):
            place = (name, f"~{span.stream.run}", span.position)  # It sorts after any run.
            yield KeptPiece(place, kept, span.position, span.stop, np.arange(1))


def _parts(folder: Path, wanted: PartRange) -> Iterator[KeptPiece | Shortfall]:
    spans_in = lru_cache(16)(lambda path, is_attached: list(_spans([path], is_attached)))
    whole = 0
    for part in logged_parts(folder, wanted):
        run = folder / folder_name(*split_key(part.stream_key)) / folder_name(part.run)
        names = [name for name in run_files(run) if name.position < part.stop]
        earlier = sum(name.position <= part.position for name in names)
        found, stretch = 0, (part.run, part.position, part.stop)
        for name in names[max(0, earlier - 1) :]:
            for kept in spans_in(run / str(name), split_key(part.stream_key)[1]):
                if isinstance(kept, KeptSpan):
                    for start, stop in chosen_ranges(kept.span, None, [stretch]):
                        found += stop - start
                        rows = np.arange(kept.span.stream.detectors)
                        yield KeptPiece(("", f"{part.number:019}", start), kept, start, stop, rows)
        whole += found == part.stop - part.position
    if whole < wanted.last - wanted.first + 1:
        yield _GONE


def _spans(files: list[Path], is_attached: bool) -> Iterator[KeptSpan | Shortfall]:
    for path in files:
        try:
            for kept in kept_spans(path, is_attached, verify=False):
                if isinstance(kept, KeptSpan):
                    yield kept
                elif not kept.unfinished:
                    yield _DAMAGED
        except FileNotFoundError:
            yield _GONE
        except OSError:
            yield _DAMAGED
