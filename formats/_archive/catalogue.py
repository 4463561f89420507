"""Which files of an archive hold which stream."""

import math
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

from ...codec import FormatError, InputError, Stream
from ...codec.internal import HEAD_SIZE, TooNewError, peek
from .._common.detect import detect, visible_files
from .._common.messages import format_choices
from .index import Damage, Entry, IndexedSpan, described, index_file, spans_of


@dataclass(frozen=True)
class Member:
    path: Path
    stream: Stream | None
    """The file's first description or, if that is unreadable, a neighbour's."""
    growing: bool = False
    """The ground may still be writing it."""


def check_compressed(path: Path) -> None:
    if (kind := detect(path)) not in ("tpk", "archive"):
        raise InputError(
            f"{path} is {kind}, not todpack data: `todpack compress` makes a .tpk file"
        )


def streams_of(path: Path, wanted: str | None) -> dict[str, list[Member]]:
    """The files of every stream, or of the one that is wanted."""
    streams = _catalogue(path)
    if wanted is not None and wanted not in streams:
        raise InputError(f"{path} has no stream {wanted!r}: choose one{_menu(streams)}")
    return streams if wanted is None else {wanted: streams[wanted]}


def one_stream(path: Path, wanted: str | None) -> tuple[str, list[Member]]:
    streams = streams_of(path, wanted)
    if len(streams) > 1:
        raise InputError(f"{path} holds {len(streams)} streams: choose one{_menu(streams)}")
    return streams.popitem()


def _menu(streams: dict[str, list[Member]]) -> str:
    return format_choices("--stream", dict.fromkeys(streams, ""))


def _catalogue(path: Path) -> dict[str, list[Member]]:
    if not path.is_dir():
        stream = _first_description(path)
        member = Member(path, stream, growing=path.name in (_open_files(path) or ()))
        return {stream.name if stream else "": [member]}
    folders = defaultdict(list)
    for file in visible_files(path):
        if file.suffix.lower() == ".tpk":
            folders[path.joinpath(*file.parent.relative_to(path).parts[:1])].append(file)
    streams, marked = defaultdict(list), _open_files(path)
    for folder, files in folders.items():
        files.sort(key=lambda file: file.name)
        firsts = list(map(_first_description, files))
        stream = next(filter(None, firsts), None)
        for file, first in zip(files, firsts, strict=True):
            stream = first or stream
            # Only the ground's files grow, and they all belong to a run.
            latest = file == files[-1] and folder != path and (stream is None or bool(stream.run))
            member = Member(file, stream, growing=latest if marked is None else file.name in marked)
            if stream or list(entries_of([member])):
                streams[stream.name if stream else folder.name].append(member)
    if not streams:
        raise InputError(f"{path} holds no .tpk data yet: name a .tpk file or an archive's folder")
    return dict(sorted(streams.items()))


def _open_files(path: Path) -> set[str] | None:
    """The ground marks each file before it begins it. A copy of an archive may lack the marks."""
    inside = path.resolve()
    # A file lies three levels down, as ARCHIVE/STREAM/RUN/FILE.
    for folder in (inside, *list(inside.parents)[:3]):
        if (folder / ".open").is_dir():
            return {marker.name for marker in (folder / ".open").iterdir()}
    return None


def _first_description(path: Path) -> Stream | None:
    with path.open("rb") as file:
        try:
            head = file.read(HEAD_SIZE)
            return described(head + file.read(peek(head)[1] - HEAD_SIZE))
        except TooNewError as error:
            raise TooNewError(f"{path}: {error}") from None
        except FormatError:
            return None


def entries_of(members: list[Member], verify: bool = False) -> Iterator[Entry]:
    """What the files hold, in order. An unfinished file is damage only if samples may be lost."""
    unfinished, latest = None, None
    for member in members:
        entries = index_file(member.path, verify, member.stream)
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


def near(members: list[Member], start: float, stop: float) -> list[Member]:
    """The files that may hold these times, so that a season's archive need not be indexed whole."""
    kept = []
    for stream, group in groupby(members, lambda member: member.stream):
        run = list(group)
        if stream and stream.run and "time" not in stream.channels and len(run) > 2:
            low = bisect_right(run, start, key=lambda member: _begins(member, math.inf))
            high = bisect_left(run, stop, key=lambda member: _begins(member, -math.inf))
            # The next run may begin in this one's last file.
            run = [*run[:-1][max(low - 1, 0) : high + 1], run[-1]]
        kept += run
    return kept


def _begins(member: Member, unknown: float) -> float:
    span = next(spans_of(index_file(member.path, known=member.stream)), None)
    if span is None or span.stream.start is None or span.stream.rate is None:
        return unknown
    return span.stream.start + span.position / span.stream.rate
