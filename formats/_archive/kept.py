"""Reading the exact copy that an uplink keeps, and coding a part of it afresh."""

from collections.abc import Container, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ...codec import InputError, Settings, Stream
from ...codec.internal import (
    ROUND_TO,
    Array,
    SpanEncoder,
    pack_note,
    quanta_of,
    unpack,
)
from .catalogue import ArchiveMember, near, streams_of
from .index import Damage, IndexedSpan, Rows, index_file, read_frame
from .read_plan import Window, decode_channel, decode_rows
from .selection import own_labels, pick, rows_of


@dataclass(frozen=True)
class KeptSpan:
    """A whole span, and the notes that came before it."""

    span: IndexedSpan
    notes: list[dict[str, Any]]

    def frames(self) -> Iterator[bytes]:
        """As they are stored. Raises FormatError for one that is damaged."""
        with self.span.path.open("rb", buffering=0) as file:
            for frame in (*self.span.channels.values(), *self.span.frames):
                unpack(record := read_frame(file, frame))
                yield record

    def records(self) -> Iterator[bytes]:
        yield from map(pack_note, self.notes)
        yield from self.frames()


def kept_files(
    folder: Path,
    stream: str | None,
    window: Window | None,
    runs: Container[str] | None,
    attached_held: Container[str] | None,
) -> dict[str, tuple[list[Path], list[Path]]]:
    """By stream: the files that may have the chosen samples, and the attachments that go with them.

    Runs of attachments in `attached_held` are left out, and all of them if that is None.
    """
    found = {}
    for name, files in streams_of(folder, stream).items():
        samples = near(folder, files.samples, window)
        samples = [one for one in samples if runs is None or _run(one) in runs]
        is_all = window is None and runs is None
        beside = files.attached if is_all else _beside(samples, files.samples, files.attached)
        attached = (
            [] if attached_held is None else [m for m in beside if _run(m) not in attached_held]
        )
        found[name] = [one.path for one in samples], [one.path for one in attached]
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
    labels, names = own_labels(stream), set[str]()
    names.update(rows_of(labels, detectors))
    for item in set(detectors) - names:
        with suppress(InputError):
            names.update(pick(labels, item))
    return np.array(sorted(rows_of(labels, names).values()), np.intp)


def narrowed_stream(stream: Stream, rows: Rows) -> Stream:
    """The same run, with only these detectors."""
    meta = dict(stream.meta)
    if isinstance(meta.get(ROUND_TO), list):
        meta[ROUND_TO] = quanta_of(stream)[rows].tolist()
    labels = own_labels(stream)
    return replace(stream, detectors=len(rows), names=tuple(labels[row] for row in rows), meta=meta)


def recoded(
    kept: KeptSpan, start: int, stop: int, rows: Rows, encoder: SpanEncoder, settings: Settings
) -> Iterator[bytes]:
    """The frames of positions `start` to `stop` of these rows, for the encoder's stream.

    Even exact ones are coded afresh, since the kept ones may be verbatim, and larger.
    """
    span, channels = kept.span, list(kept.span.stream.channels)
    part = slice(start - span.position, stop - span.position)

    def read(array: int, own: slice) -> Array:
        if array:
            return np.ascontiguousarray(decode_channel(span, channels[array - 1])[None, part])
        return decode_rows(span, rows[own], start, stop)

    return (job() for job in encoder.jobs(read, start, stop - start, settings))
