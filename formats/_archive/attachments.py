"""Reading a stream's attachments: a user's own, and those that make up whole recordings."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from ...codec import FormatError
from ...codec.internal import Attachment, AttachmentParser
from .catalogue import ArchiveMember, StreamFiles, entries_of, near
from .index import Damage, IndexedSpan, spans_of, uses_of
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
    fault: str | None = None
    """Why not even its format and name are known."""

    def contents(self) -> Iterator[Attachment]:
        """What follows its first attachment."""
        for attachment in islice(read_attachments(self.attached), 1, None):
            if not attachment.name:
                raise FormatError(f"{_dropped(attachment)}: send the recording again")
            yield attachment

    def is_whole(self, losses: list[str]) -> bool:
        """Whether all its attachments are there. Its samples may still be on their way."""
        before, names = len(losses), set()
        for attachment in read_attachments(self.attached, losses):
            names.add(attachment.name.rpartition("/")[2])
        return END in names and "" not in names and len(losses) == before and not self.fault


def read_attachments(
    members: list[ArchiveMember], losses: list[str] | None = None, notices: list[str] | None = None
) -> Iterator[Attachment]:
    """Loss is an error, unless there are `losses` to add it to.

    `notices` gets what may be no loss: the rest of a run can be on its way, or was never sent.
    """
    parser, run, doubt, is_told = AttachmentParser(), None, None, False

    def lose(what: object) -> None:
        """Damage, and the gap that it leaves, are told as one."""
        nonlocal is_told
        if losses is None:
            raise FormatError(f"{what}: wait for a late file, or use another copy")
        if not is_told:
            losses.append(str(what))
        is_told = True

    for entry in entries_of(members, verify=losses is not None, attached=True):
        if isinstance(entry, Damage):
            lose(entry)
        elif isinstance(entry, dict) and entry.get("kind") == "damaged":
            doubt = f"attachments may be lost, since {entry.get('text')}"
        if not (isinstance(entry, IndexedSpan) and uses_of(entry)):
            continue
        # Every file that `compress` made has a run of its own, without a name.
        if (entry.stream.run or entry.path) != run:
            if doubt and notices is not None:
                notices.append(doubt)
            parser, run = AttachmentParser(), entry.stream.run or entry.path
        try:
            data = decode_bytes(entry)
        except FormatError as error:
            lose(f"attachments in {entry.path} are damaged ({error.cause})")
            continue
        for attachment in parser.feed(entry.position, data):
            if attachment:
                is_told = False
                yield attachment
            else:
                lose(f"attachments are missing from {entry.path}, near their byte {entry.position}")
        doubt = f"only part of the last attachment is in {entry.path}" if parser.is_midway else None
    if doubt and notices is not None:
        notices.append(doubt)


def users_attachments(
    files: StreamFiles, window: Window | None, losses: list[str] | None, notices: list[str]
) -> Iterator[Attachment]:
    # A file of the ground's that has lost its description may have held some.
    members = [
        one for one in files.attached if not _key(one) or (one.neighbour and _key(one) == one.file)
    ]
    for attachment in read_attachments(members, losses, notices):
        time = attachment.time
        if not attachment.name:
            notices.append(_dropped(attachment))
        elif not window or (time is not None and window[0] <= time < window[1]):
            yield attachment


def _dropped(stand_in: Attachment) -> str:
    """An attachment without a name stands for those that a producer had no room for."""
    count = "some"
    with suppress(ValueError, TypeError, KeyError, RecursionError):
        count = f"{json.loads(stand_in.data)['dropped']:,d}"
    return f"the producer dropped {count} of its attachments, from position {stand_in.position} on"


def observations(path: Path, files: StreamFiles, window: Window | None) -> list[StoredObservation]:
    """Those that have samples in the window, whole or not."""
    samples, attached = _by_observation(files.samples), _by_observation(files.attached)
    # Samples that name their recording may have come before its attachments.
    keys = list(attached | {key: own for key, own in samples.items() if key != own[0].file})
    if window:
        nearby = _by_observation(near(path, files.samples, window))
        keys = [key for key in keys if _holds(nearby.get(key, []), window)]
    found = (_begun(samples.get(key, []), attached.get(key, [])) for key in keys)
    return [observation for observation in found if observation]


def _begun(samples: list[ArchiveMember], attached: list[ArchiveMember]) -> StoredObservation | None:
    """None for a file that holds only samples."""
    member = [*attached, *samples][0]
    fault = (
        f"the recording that {member.path} belongs to lacks its first attachment: name the whole "
        "archive, wait for the rest to arrive, or send it again"
    )
    try:
        first = next(read_attachments(attached), None)
    except FormatError as error:
        return StoredObservation("", "", samples, attached, str(error))
    if first is None and _key(member) == member.file:
        return None
    if first and first.name.endswith(f"/{BEGIN}"):
        with suppress(ValueError, TypeError, KeyError, RecursionError):
            fields = json.loads(first.data)
            if isinstance(fields["format"], str) and isinstance(fields["name"], str):
                return StoredObservation(fields["format"], fields["name"], samples, attached)
    return StoredObservation("", "", samples, attached, fault)


def _key(member: ArchiveMember) -> str:
    """Equal for the files of one recording, and empty for those of none."""
    outline = member.outline
    # The ground's files of one run share a folder.
    if member.neighbour and member.neighbour.path.parent == member.path.parent:
        outline = member.neighbour.outline
    return outline.observation if outline and outline.run else member.file


def _by_observation(members: list[ArchiveMember]) -> dict[str, list[ArchiveMember]]:
    grouped = defaultdict(list)
    for member in members:
        grouped[_key(member)].append(member)
    return {key: files for key, files in grouped.items() if key}


def _holds(members: list[ArchiveMember], window: Window) -> bool:
    return any(within(span, window)[0] for one in members for span in spans_of(one.index()))
