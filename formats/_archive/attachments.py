"""Reading a stream's attachments: a user's own, and those that make up whole recordings."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from ...codec import FormatError
from ...codec.internal import Attachment, AttachmentParser, damaged
from .catalogue import ArchiveMember, StreamFiles, entries_of, near
from .index import Damage, IndexedSpan, spans_of
from .read_plan import Window, decode_bytes, within

BEGIN, END = "begin", "end"
_PREFIX = re.compile(r"todpack/([0-9a-f]*)/")


def observation_prefix(identity: str) -> str:
    return f"todpack/{identity}/"


def observation_of(name: str) -> str | None:
    """The recording that an attachment of this name belongs to. None if it is a user's own."""
    return found[1] if (found := _PREFIX.match(name)) else None


@dataclass(frozen=True)
class StoredObservation:
    """One recording that was sent or compressed whole, and the files that hold it."""

    format: str
    name: str
    samples: list[ArchiveMember]
    attached: list[ArchiveMember]

    def contents(self) -> Iterator[Attachment]:
        """What follows its first attachment."""
        return islice(read_attachments(self.attached), 1, None)


def read_attachments(
    members: list[ArchiveMember], notices: list[str] | None = None
) -> Iterator[Attachment]:
    """Loss is an error, unless there are `notices` to add it to."""

    def report(loss: object) -> None:
        if notices is None:
            raise FormatError(f"{loss}: restore it from another copy")
        notices.append(str(loss))

    parser, run = AttachmentParser(), None
    for entry in entries_of(members, attached=True):
        if isinstance(entry, Damage):
            report(entry)
        if not (isinstance(entry, IndexedSpan) and entry.frames):
            continue
        lost = f"attachments are missing from {entry.path}, before their byte {entry.position}"
        # Every file that `compress` made has a run of its own, without a name.
        if (entry.stream.run or entry.path) != run:
            if parser.is_midway:
                report(lost)
            parser, run = AttachmentParser(), entry.stream.run or entry.path
        for attachment in parser.feed(entry.position, decode_bytes(entry)):
            if attachment:
                yield attachment
            else:
                report(lost)


def users_attachments(
    files: StreamFiles, window: Window | None, notices: list[str] | None = None
) -> Iterator[Attachment]:
    members = [member for member in files.attached if not _key(member)]
    for attachment in read_attachments(members, notices):
        time = attachment.time
        if not window or (time is not None and window[0] <= time < window[1]):
            yield attachment


def observations(path: Path, files: StreamFiles, window: Window | None) -> list[StoredObservation]:
    """Those that have samples in the window."""
    samples, attached = _by_observation(files.samples), _by_observation(files.attached)
    if window:
        nearby = _by_observation(near(path, files.samples, window))
        attached = {key: attached[key] for key in attached if _holds(nearby.get(key, []), window)}
    found = []
    for key, members in attached.items():
        if first := next(read_attachments(members), None):
            found.append(_begun(first, samples.get(key, []), members))
    return found


def _begun(
    first: Attachment, samples: list[ArchiveMember], attached: list[ArchiveMember]
) -> StoredObservation:
    try:
        fields = json.loads(first.data)
        kind, name = fields["format"], fields["name"]
    except (ValueError, TypeError, KeyError, RecursionError):
        kind = name = None
    if not (first.name.endswith(f"/{BEGIN}") and isinstance(kind, str) and isinstance(name, str)):
        raise damaged(f"a recording's first attachment is missing from {attached[0].path}")
    return StoredObservation(kind, name, samples, attached)


def _key(member: ArchiveMember) -> str:
    """Equal for the files of one recording, and empty for those of none."""
    outline = member.outline or (member.neighbour and member.neighbour.outline)
    return outline.observation if outline and outline.run else member.file


def _by_observation(members: list[ArchiveMember]) -> dict[str, list[ArchiveMember]]:
    grouped = defaultdict(list)
    for member in members:
        grouped[_key(member)].append(member)
    return {key: files for key, files in grouped.items() if key}


def _holds(members: list[ArchiveMember], window: Window) -> bool:
    return any(within(span, window)[0] for one in members for span in spans_of(one.index()))
