"""Reading the exact copy that an uplink keeps, and what a request chooses of it."""

from collections.abc import Container, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ...codec import InputError, Stream
from ...codec.internal import pack_note, unpack
from .catalogue import ArchiveMember, near, streams_of
from .index import Damage, IndexedSpan, Rows, index_file, read_frame
from .read_plan import Window, within
from .selection import own_labels, pick, rows_of

Stretch = tuple[str, int, int]
"""A run, and the positions from and to."""


@dataclass(frozen=True)
class KeptSpan:
    """A whole span, and the notes that came before it."""

    span: IndexedSpan
    notes: list[dict[str, Any]]

    def records(self) -> Iterator[bytes]:
        """As they are stored. Raises FormatError for a frame that is damaged."""
        yield from map(pack_note, self.notes)
        with self.span.path.open("rb", buffering=0) as file:
            for frame in (*self.span.channels.values(), *self.span.frames):
                unpack(record := read_frame(file, frame))
                yield record


def kept_files(
    folder: Path,
    stream: str | None,
    window: Window | None,
    runs: Container[str] | None,
) -> dict[str, tuple[list[Path], list[Path]]]:
    """By stream: the files that may have the chosen samples, and the attachments beside them."""
    found = {}
    for name, files in streams_of(folder, stream).items():
        samples = near(folder, files.samples, window)
        samples = [one for one in samples if runs is None or _run(one) in runs]
        is_all = window is None and runs is None
        beside = files.attached if is_all else _beside(samples, files.samples, files.attached)
        found[name] = [one.path for one in samples], [one.path for one in beside]
    return found


def _run(member: ArchiveMember) -> str:
    return name.run if (name := member.name) else ""


def _beside(
    chosen: list[ArchiveMember], samples: list[ArchiveMember], attached: list[ArchiveMember]
) -> list[ArchiveMember]:
    """Those of the same recordings. Of a user's own, the runs that were open at the same time."""
    if not chosen:
        return []
    recordings = {one.outline.observation for one in chosen if one.outline}
    own = [_run(one) for one in attached if one.outline and not one.outline.observation]
    # Runs are named by when they began.
    first = max((run for run in own if run < _run(chosen[0])), default="")
    stop = min((_run(one) for one in samples if _run(one) > _run(chosen[-1])), default="~")
    return [
        one
        for one in attached
        if (outline := one.outline)
        and (
            outline.observation in recordings if outline.observation else first <= _run(one) < stop
        )
    ]


def kept_spans(path: Path, is_attached: bool, verify: bool) -> Iterator[KeptSpan | Damage]:
    notes: list[dict[str, Any]] = []
    for entry in index_file(path, verify, attached=is_attached):
        if isinstance(entry, dict):
            notes.append(entry)
        elif isinstance(entry, Damage):
            yield entry
        elif isinstance(entry, IndexedSpan):
            if entry.is_whole:
                yield KeptSpan(entry, notes)
            notes = []


@lru_cache(maxsize=4)
def chosen_rows(stream: Stream, detectors: Sequence[str]) -> Rows:
    """What names and patterns choose of this run. One that matches nothing may be another run's."""
    if not detectors:
        return np.arange(stream.detectors)
    labels, names = own_labels(stream), set[str]()
    names.update(rows_of(labels, detectors))
    for item in set(detectors) - names:
        with suppress(InputError):
            names.update(pick(labels, item))
    return np.array(sorted(rows_of(labels, names).values()), np.intp)


def chosen_ranges(
    span: IndexedSpan, window: Window | None, stretches: Sequence[Stretch] | None
) -> list[tuple[int, int]]:
    """The positions from and to, in order."""
    if stretches is not None:
        own = ((a, b) for run, a, b in stretches if run == span.stream.run)
        ranges = sorted((max(first, span.position), min(stop, span.stop)) for first, stop in own)
        return [(first, stop) for first, stop in ranges if first < stop]
    with suppress(InputError):  # A run without times is in no window.
        return [(span.position + a, span.position + b) for a, b in within(span, window)[0]]
    return []
