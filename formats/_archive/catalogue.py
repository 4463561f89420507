"""Which files of an archive hold which stream, and which of them a selection needs."""

import math
import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from itertools import groupby, pairwise
from pathlib import Path
from typing import NamedTuple

from ...codec import FormatError, InputError, Stream
from .._common.detect import detect
from .._common.folders import visible_paths
from .._common.messages import format_choices
from .._common.times import FIRST_DATE
from .descriptions import first_description
from .index import Damage, Entry, IndexedSpan, index_file, spans_of
from .layout import OPEN_FILES, RunFile, run_file
from .outlines import Outline, OutlineCache, described_as, outline_of, stamp_of, surveyed
from .read_plan import Window, times_of
from .selection import Moment, labels_of, merged, time_window
from .versions import best_versions

# A year, and perhaps a month, a day and a time. With only the hour, it is plausible Unix seconds.
_UNDASHED_DATE = re.compile(r"(19[7-9]|20\d)\d((0[1-9]|1[0-2])([0-3]\d(\d{4}|\d{6})?)?)?")


@dataclass(slots=True, eq=False)
class ArchiveMember:
    """One file. There may be very many, so it holds no description."""

    file: str
    outline: Outline | None
    """None if the file's first description is unreadable."""
    stamp: str = ""
    neighbour: "ArchiveMember | None" = None
    """Whose description stands in for an unreadable one."""
    growing: bool = False
    """The ground may still be writing it."""

    @property
    def path(self) -> Path:
        return Path(self.file)

    @property
    def name(self) -> RunFile | None:
        return run_file(_name(self.file))

    @property
    def is_upgrade(self) -> bool:
        return bool((name := self.name) and name.is_upgrade)

    def index(self, verify: bool = False, attached: bool = False) -> list[Entry]:
        known = first_description(self.neighbour.path) if self.neighbour else None
        return index_file(self.path, verify, known, attached)


class StreamFiles(NamedTuple):
    """A file that `compress` made is in both lists. The ground keeps the two apart."""

    samples: list[ArchiveMember]
    attached: list[ArchiveMember]


def check_compressed(path: Path) -> None:
    if (kind := detect(path)) not in ("tpk", "archive"):
        raise InputError(
            f"{path} is {kind}, not todpack data: `todpack compress` makes a .tpk file"
        )


def streams_of(path: Path, wanted: str | None) -> dict[str, StreamFiles]:
    """The files of every stream, or of the one that is wanted."""
    streams = _catalogue(path)
    if wanted is not None and wanted not in streams:
        raise InputError(f"{path} has no stream {wanted!r}: choose one{_menu(streams)}")
    return streams if wanted is None else {wanted: streams[wanted]}


def one_stream(path: Path, wanted: str | None) -> tuple[str, StreamFiles]:
    streams = streams_of(path, wanted)
    if len(streams) > 1:
        raise InputError(f"{path} holds {len(streams)} streams: choose one{_menu(streams)}")
    return streams.popitem()


def _menu(streams: dict[str, StreamFiles]) -> str:
    return format_choices("--stream", dict.fromkeys(streams, ""))


def _catalogue(path: Path) -> dict[str, StreamFiles]:
    if not path.is_dir():
        stream = first_description(path)
        outline = described_as(stream) if stream else None
        member = ArchiveMember(str(path), outline, growing=path.name in (_open_files(path) or ()))
        return {outline.name if outline else "": StreamFiles([member], [member])}
    folders, top = defaultdict(list), len(os.path.join(path, ""))  # noqa: PTH118
    for file in visible_paths(path):
        if file.lower().endswith(".tpk"):
            folder, inside, _ = file[top:].partition(os.sep)
            folders[folder if inside else ""].append(file)
    streams: dict[str, StreamFiles] = defaultdict(lambda: StreamFiles([], []))
    marked = _open_files(path)
    with closing(OutlineCache(path, sum(map(len, folders.values())))) as cache:
        for folder, files in folders.items():
            members = list(_outlined(sorted(files, key=_name), cache))
            known = next((member for member in members if member.outline), None)
            last = next((member for member in members[::-1] if not member.is_upgrade), None)
            for member in members:
                known = member if member.outline else known
                member.neighbour = None if member.outline else known
                outline = known.outline if known else None
                # Only the ground's files grow, and they all belong to a run.
                latest = member is last and folder and (outline is None or outline.run)
                member.growing = bool(latest) if marked is None else _name(member.file) in marked
                if not (outline or list(entries_of([member]))):
                    continue
                own = streams[outline.name if outline else (path / folder).name]
                if not (outline and outline.is_attached):
                    own.samples.append(member)
                if outline and (outline.is_attached or not outline.run):
                    own.attached.append(member)
    if not streams:
        raise InputError(f"{path} holds no .tpk data yet: name a .tpk file or an archive's folder")
    return dict(sorted(streams.items()))


def _name(file: str) -> str:
    return file.rpartition(os.sep)[2]


def _outlined(files: list[str], cache: OutlineCache) -> Iterator[ArchiveMember]:
    for file, following in pairwise([*files, ""]):
        try:
            stamp = stamp_of(file)
        except FileNotFoundError:
            # The ground removes what it kept of a damaged span when a sound copy comes.
            if os.path.lexists(file):
                raise
            continue
        outline = cache.get(file, stamp)
        if outline is None and (stream := first_description(Path(file))):
            outline = outline_of(Path(file), stream, _name(following))
            cache.put(file, stamp, outline)
        yield ArchiveMember(file, outline, stamp)


def _open_files(path: Path) -> set[str] | None:
    """The ground marks each file before it begins it. A copy of an archive may lack the marks."""
    inside = path.resolve()
    # A file lies three levels down, as ARCHIVE/STREAM/RUN/FILE.
    for folder in (inside, *list(inside.parents)[:3]):
        if (folder / OPEN_FILES).is_dir():
            return {marker.name for marker in (folder / OPEN_FILES).iterdir()}
    return None


def entries_of(
    members: list[ArchiveMember], verify: bool = False, attached: bool = False
) -> Iterator[Entry]:
    """What the files hold, in order, with each sample in its best version."""
    upgraded = {name.run for member in members if (name := member.name) and name.is_upgrade}

    def upgraded_run(member: ArchiveMember) -> str | None:
        name = member.name if upgraded else None
        return name.run if name and name.run in upgraded else None

    def sound(member: ArchiveMember) -> list[Entry]:
        entries = member.index(verify, attached)
        return [
            e for e in entries if not (member.growing and isinstance(e, Damage) and e.unfinished)
        ]

    for run, group in groupby(members, upgraded_run):
        if run is None:
            yield from _in_sequence(group, verify, attached)
        else:
            files = list(group)
            starts = [name.position for member in files[1:] if (name := member.name)]
            yield from best_versions(zip(map(sound, files), [*starts, math.inf], strict=True))


def _in_sequence(members: Iterable[ArchiveMember], verify: bool, attached: bool) -> Iterator[Entry]:
    """An unfinished file is damage only if samples may be lost."""
    unfinished, latest = None, None
    for member in members:
        entries = member.index(verify, attached)
        if unfinished:
            following = next(spans_of(entries), None)
            if not (latest and following and latest.leads_to(following)):
                yield unfinished
        unfinished = None
        for entry in entries:
            if isinstance(entry, Damage) and entry.unfinished:
                unfinished = None if member.growing else entry
                continue
            latest = entry if isinstance(entry, IndexedSpan) else latest
            yield entry
    if unfinished:
        yield unfinished


def near(path: Path, members: list[ArchiveMember], window: Window | None) -> list[ArchiveMember]:
    """The files that may hold these times.

    Damage leaves a file's times open. Its neighbours are kept too, to show what it may have cost.
    """
    if window is None or len(members) == 1:
        return members
    with closing(OutlineCache(path, len(members))) as cache:

        def survey(member: ArchiveMember) -> Outline | None:
            if member.outline and not member.outline.surveyed:
                member.outline = surveyed(member.path, member.outline)
                cache.put(member.file, member.stamp, member.outline)
            return member.outline

        def may_hold(outline: Outline | None) -> bool:
            return outline is None or (outline.first < window[1] and outline.last >= window[0])

        kept = {
            at for at, one in enumerate(members) if may_hold(one.outline) and may_hold(survey(one))
        }
        pending = list(kept)
        while pending:
            outline = survey(members[at := pending.pop()])
            if not (outline and outline.is_bounded):
                beside = {max(at - 1, 0), min(at + 1, len(members) - 1)} - kept
                kept |= beside
                pending += beside
    return [members[at] for at in sorted(kept)]


def chosen_window(
    start: Moment | None, stop: Moment | None, streams: Collection[StreamFiles]
) -> Window | None:
    """Digits such as 2026 are seconds only if these streams' clocks count from their start."""
    for moment in (start, stop):
        if isinstance(moment, str) and _UNDASHED_DATE.fullmatch(moment.strip()):
            known = [time for files in streams if (time := _first_time_in(files)) is not None]
            if max(known, default=FIRST_DATE) >= FIRST_DATE:
                raise InputError(
                    f"{moment!r} may be a date or Unix seconds: write a date like 2026-06-21, or "
                    f"seconds like {moment.strip()}.0"
                )
    return time_window(start, stop)


def _first_time_in(files: StreamFiles) -> float | None:
    times = (first_time(member.path) for member in files.samples)
    return next((time for time in times if time is not None), None)


def first_time(path: Path) -> float | None:
    """Of a file's first sample, if it records times."""
    span = next(spans_of(index_file(path)), None)
    with suppress(FormatError):
        if span and (times := times_of(span)) is not None and math.isfinite(times[0]):
            return float(times[0])
    return None


def first_stream(members: list[ArchiveMember]) -> Stream | None:
    first = first_description(members[0].path) if members else None
    if first and first.attached_to is None:
        return first
    return next(_streams_among(entries_of(members)), None)


def labels_in(members: list[ArchiveMember]) -> Sequence[str]:
    """Every detector of these files, as `labels_of` orders them. Each set is read once."""
    return merged(labels_of(_streams_in(member)) for member in _with_new_labels(members))


def _with_new_labels(members: list[ArchiveMember]) -> Iterator[ArchiveMember]:
    widest: dict[str, tuple[int, ArchiveMember]] = {}
    for member in members:
        outline = member.outline
        if outline and outline.detectors >= widest.get(outline.run, (0,))[0]:
            widest[outline.run] = outline.detectors, member
    seen: set[str | ArchiveMember] = set()
    for member in members:
        run = member.outline.run if member.outline else ""
        for one in (widest[run][1] if run else member, member):
            if (key := (one.outline and one.outline.labels) or one) not in seen:
                seen.add(key)
                yield one


def _streams_in(member: ArchiveMember) -> list[Stream]:
    if member.outline and member.outline.labels and (stream := first_description(member.path)):
        return [stream]
    return list(_streams_among(member.index()))


def _streams_among(entries: Iterable[Entry]) -> Iterator[Stream]:
    for entry in entries:
        if isinstance(entry, Stream | IndexedSpan):
            yield entry.stream if isinstance(entry, IndexedSpan) else entry
