"""Upgrades an archive to exact, from the copy that an uplink kept.

Each kept file is checked, compared with what the archive has, and written there as an upgrade,
whole or not at all. Only then are the files removed that it makes needless. Readers take the best
version of each sample, so an interrupted merge leaves a sound archive, and can be repeated.
"""

import fcntl
import hashlib
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path

import numpy as np

from ...codec import FormatError, InputError, Stream
from ...codec.internal import HEAD_SIZE, Array, Receipt, TooNewError, pack_end, peek, read_receipt
from .._common.atomic import make_folder, sync, write_whole
from .._common.gaps import reach_of, same_run
from .._common.recording import Progress
from .catalogue import ArchiveMember, check_compressed, streams_of
from .holdings import Holdings
from .index import Damage, Entry, IndexedSpan, index_file, read_frame, spans_of, uses_of
from .kept import KeptSpan, kept_spans
from .layout import (
    GROUND_MARK,
    KEPT_MARK,
    OPEN_FILES,
    RunFile,
    check_archive,
    folder_name,
    run_files,
)
from .read_plan import decode_channel, decode_rows
from .selection import own_labels
from .versions import best_spans, places_in

# Takes a stream's name, detectors' names, their exact and their lossy samples, and the receipt.
Judge = Callable[[str, list[str], Array, Array, Receipt], None]
# A receipt's error was measured, and is stored to 0.4%. This much more means other data.
_OTHER_DATA = 1.5


@dataclass
class MergeResult:
    """`removed` counts the archive's files. The other numbers count samples of all detectors."""

    upgraded: int = 0
    added: int = 0
    were_exact: int = 0
    removed: int = 0
    still_open: set[Path] = field(default_factory=set)
    faults: list[str] = field(default_factory=list)
    still_lossy: dict[str, int] = field(default_factory=dict)


def merge_kept(kept: Path, archive: Path, judge: Judge, progress: Progress) -> MergeResult:
    if (kept / GROUND_MARK).exists() and (archive / KEPT_MARK).exists():
        raise InputError(
            "the folders are swapped: name the kept copy first, and the archive second"
        )
    inner, outer = sorted((kept.resolve(), archive.resolve()), reverse=True)
    if inner.is_relative_to(outer):
        raise InputError(f"{kept} and {archive} overlap: name two separate folders")
    check_archive(archive)
    check_compressed(kept)
    listed = (one for files in streams_of(kept, None).values() for one in chain(*files))
    members = sorted(dict.fromkeys(listed), key=lambda member: member.path.name)
    result, run = MergeResult(), None
    with _alone_in(archive):
        for done, member in enumerate(members):
            progress(done / len(members), member.path.name)
            for group in _sound_spans(member, result.faults):
                stream = group[0].span.stream
                if run is None or run.stream != stream:
                    run = _RunMerge(archive, stream, judge, result)
                try:
                    run.take(group)
                except TooNewError:
                    raise
                except FormatError as error:
                    result.faults.append(f"{member.path} is left out: {error.cause}")
        result.still_lossy = Holdings(archive, None).lossy_samples()
    return result


@contextmanager
def _alone_in(archive: Path) -> Iterator[None]:
    with (archive / ".merge").open("ab") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another merge is at work in {archive}: wait for it") from None
        yield


def _sound_spans(member: ArchiveMember, faults: list[str]) -> list[list[KeptSpan]]:
    """In groups that damage parts, since a file must have no holes."""
    is_attached = bool(member.outline and member.outline.is_attached)
    groups: list[list[KeptSpan]] = [[]]
    for kept in kept_spans(member.path, is_attached, verify=True):
        if isinstance(kept, KeptSpan):
            name, span = member.name, kept.span
            is_uplinks = name and name.run == span.stream.run == folder_name(name.run)
            is_exact = all(frame.is_exact for frame in span.frames)
            if not (name and is_uplinks and is_exact and name.kind in ("", "upgrade")):
                raise InputError(
                    f"{member.path} is not an uplink's exact copy: name the folder of --keep "
                    "first, and the archive second"
                )
            groups[-1].append(kept)
        elif not (kept.unfinished and member.growing):
            faults.append(f"{kept}: only its sound spans are merged")
            groups.append([])
    return [group for group in groups if group]


class _RunMerge:
    def __init__(self, archive: Path, stream: Stream, judge: Judge, result: MergeResult) -> None:
        self.stream = stream
        self._is_attached = stream.attached_to is not None
        self._name = stream.name if stream.attached_to is None else stream.attached_to
        self._archive, self._judge, self._result = archive, judge, result
        self._folder = archive / folder_name(self._name, self._is_attached) / stream.run
        self._files = run_files(self._folder)
        self._ranges: dict[RunFile, list[tuple[int, int]]] = {}
        self._exact: list[tuple[int, int]] = []

    def take(self, group: list[KeptSpan]) -> None:
        first, stop = group[0].span.position, group[-1].span.stop
        held = {name: self._index(name) for name in self._near(first, stop)}
        spans = [(name, span) for name, (own, _) in held.items() for span in own]
        for kept in group:
            self._compare(kept.span, spans)
        final = [_range(span) for one in held.values() if self._is_final(*one) for span in one[0]]
        exact, lossy = self._count_held([span for _, span in spans], group)
        if not all(_covers(final, *_range(kept.span)) for kept in group):
            # This may replace a damaged file of an earlier merge, which must then not be removed.
            held.pop(self._write(group), None)
        if not self._is_attached:
            values = self.stream.detectors * sum(kept.span.samples for kept in group)
            self._result.were_exact += exact
            self._result.upgraded += lossy
            self._result.added += values - exact - lossy
        # An earlier merge may have died between a file's rename and this.
        for folder in (self._folder, self._folder.parent, self._archive):
            sync(folder)
        self._exact.append((first, stop))
        for name, (own, is_damaged) in held.items():
            if not self._is_final(own, is_damaged):
                self._remove_if_needless(name, own, is_damaged)

    def _count_held(self, spans: list[IndexedSpan], group: list[KeptSpan]) -> tuple[int, int]:
        """Of the group's values, how many the archive has exactly, and how many only lossy."""
        counts = {True: 0, False: 0}
        for span in (best for kept in group for best in best_spans(spans, *_range(kept.span))):
            for use in uses_of(span):
                counts[use.frame.is_exact] += len(use.rows) * span.samples
        return counts[True], counts[False]

    def _near(self, first: int, stop: int) -> list[RunFile]:
        names = [name for name in self._files if name.position < stop]
        for name in names:
            if name not in self._ranges:
                entries = self._entries(name, verify=False)
                self._ranges[name] = [_range(span) for span in spans_of(entries)]
        return [
            name
            for name in names
            if name.position >= first or any(end > first for _, end in self._ranges[name][-1:])
        ]

    def _entries(self, name: RunFile, verify: bool) -> list[Entry]:
        try:
            return index_file(self._folder / str(name), verify, self.stream, self._is_attached)
        except FileNotFoundError:  # Finished files may be moved away at any time.
            return []

    def _index(self, name: RunFile) -> tuple[list[IndexedSpan], bool]:
        """A file's sound spans, and whether it has damage."""
        entries = self._entries(name, verify=True)
        is_open = self._is_open(name)
        is_damaged = any(isinstance(e, Damage) and not (e.unfinished and is_open) for e in entries)
        return list(spans_of(entries)), is_damaged

    def _is_open(self, name: RunFile) -> bool:
        return (self._archive / OPEN_FILES / str(name)).exists()

    def _is_final(self, spans: list[IndexedSpan], is_damaged: bool) -> bool:
        """Whether a file is exact, whole and sound, and so stays."""
        return not is_damaged and all(
            span.stream == self.stream and all(frame.is_exact for frame in span.frames)
            for span in spans
        )

    def _compare(self, kept: IndexedSpan, others: list[tuple[RunFile, IndexedSpan]]) -> None:
        """Raises FormatError if the kept span does not decode, or the archive has other data."""
        exact = decode_rows(kept, np.arange(kept.stream.detectors), kept.position, kept.stop)
        sides = {name: decode_channel(kept, name) for name in kept.stream.channels}
        for name, span in others:
            start, stop = max(span.position, kept.position), min(span.stop, kept.stop)
            if start >= stop:
                continue
            differs = FormatError(f"it is not the data that {span.path} has at position {start}")
            labels, places = own_labels(span.stream), places_in(span.stream, kept.stream)
            if not same_run(span.stream, kept.stream) or len(places) < len(labels):
                raise differs
            ours, theirs = (slice(start - s.position, stop - s.position) for s in (kept, span))
            for index, key in enumerate(span.stream.channels):
                if index in span.channels and (
                    key not in sides
                    or decode_channel(span, key)[theirs].tobytes() != sides[key][ours].tobytes()
                ):
                    raise differs
            for frame in span.frames:
                rows = np.arange(frame.first, frame.first + frame.rows)
                truth, values = exact[places[rows], ours], decode_rows(span, rows, start, stop)
                if frame.is_exact:
                    if values.tobytes() != truth.tobytes():
                        raise differs
                    continue
                with span.path.open("rb", buffering=0) as file:
                    receipt = read_receipt(read_frame(file, frame))
                if _is_other_data(truth, values, receipt, span.samples):
                    raise differs
                if not name.is_upgrade:
                    self._judge(
                        self._name, [labels[row] for row in rows.tolist()], truth, values, receipt
                    )

    def _write(self, group: list[KeptSpan]) -> RunFile:
        first, stop = group[0].span.position, group[-1].span.stop
        tag = hashlib.sha256(f"{first} {stop}".encode()).hexdigest()[:8]
        name = RunFile(self.stream.run, first, "upgrade", tag)
        frames = sum(len(kept.span.channels) + len(kept.span.frames) for kept in group)
        # The frames name their description by its stored bytes, so those are copied.
        with group[0].span.path.open("rb") as file:
            description = file.read(peek(os.pread(file.fileno(), HEAD_SIZE, 0))[1])
        records = chain([description], *(kept.records() for kept in group))
        write_whole(make_folder(self._folder) / str(name), chain(records, [pack_end(frames, True)]))
        return name

    def _remove_if_needless(
        self, name: RunFile, spans: list[IndexedSpan], is_damaged: bool
    ) -> None:
        ranges = list(map(_range, spans))
        if is_damaged:
            # What the damage hides lies somewhere before the next file.
            later = (o.position for o in self._files if o.position > name.position and not o.kind)
            last = max([name.position + 1, *(stop for _, stop in ranges)])
            ranges = [(name.position, last if name.kind else next(later, last))]
        if not all(_covers(self._exact, *one) for one in ranges):
            return
        path = self._folder / str(name)
        if self._is_open(name):
            self._result.still_open.add(path)
            return
        if is_damaged:
            path.replace(make_folder(self._archive / ".replaced") / path.name)
        path.unlink(missing_ok=True)
        self._files.remove(name)
        self._result.removed += 1


def _range(span: IndexedSpan) -> tuple[int, int]:
    return span.position, span.stop


def _covers(ranges: list[tuple[int, int]], start: int, stop: int) -> bool:
    return reach_of(ranges, start) >= stop


def _is_other_data(truth: Array, values: Array, receipt: Receipt, samples: int) -> bool:
    """`samples` is the length of the whole frame, in any part of which its error may lie."""
    is_finite = np.isfinite(truth)
    with np.errstate(all="ignore"):
        errors = np.where(is_finite, values - truth.astype(np.result_type(values, np.float64)), 0)
        allowed = _OTHER_DATA * receipt.error[:, None]
        squares = np.sum((errors / allowed) ** 2, axis=1, where=errors != 0)
    return bool((np.isfinite(values) != is_finite).any() or (squares > samples).any())
