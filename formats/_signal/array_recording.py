"""A recording made of one signal among a file's arrays, and whatever runs beside it."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path

from ...codec import Block
from .._common.datasets import Group
from .._common.gaps import ScanJoiner
from .._common.read_options import ReadOptions
from .._common.recording import Recording
from .arrange import arrange, divide
from .beside import Contents
from .choose_signal import SignalChooser
from .classify import housekeeping_rows, is_never_quantised
from .part import Part
from .scans import Scan, ranges

GroupLister = Callable[[Path, ExitStack], list[Group]]
"""Describes a file. What it opens goes on the ExitStack, which is closed with the recording."""
_NOTED_FAULTS = 10  # The rest are only listed as left out.


class ArrayRecording(Recording):
    samples: int

    def __init__(self, path: Path, kind: str, lister: GroupLister, options: ReadOptions) -> None:
        super().__init__(path)
        self.format = kind
        with ExitStack() as resources:
            self._describe(Contents(path, kind, lister(path, resources)), options)
            self._resources = resources.pop_all()

    def _describe(self, contents: Contents, options: ReadOptions) -> None:
        chooser = SignalChooser(contents)
        signal = chooser.choose(options.signal)
        rivals = [member for one in chooser.plausible if one.several for member in one.members]
        contents.set_aside({*signal.members, *rivals})
        parts = [Part(contents, members, options) for members in divide(contents, signal.members)]
        scans, notice = arrange(self.path, parts)
        self.scans = [Scan(signal.name, scan) for scan in scans]
        self.positions: dict[Scan, int] = {}
        """Where each scan that has been read began in its stream."""
        self.signal, self.stream = signal.name, self.scans[0].stream
        self.samples = sum(scan.samples for scan in self.scans)
        self.housekeeping = tuple(
            member.name
            for member in signal.members
            if is_never_quantised(member.name, member.dataset)
        ) or housekeeping_rows(self.stream.names or ())
        for text in filter(None, [notice, *(text for part in parts for text in part.notices)]):
            self._notice(text)
        used = {member for part in parts for member in part.used}
        unused = [member for member in contents.members if member not in used]
        self._leave_out([member.path for member in unused] + contents.bare_groups)
        faulty = [one for one in unused if one.dataset.fault and not one.dataset.ancillary]
        for member in sorted(faulty, key=lambda one: not one.dataset.absent)[:_NOTED_FAULTS]:
            self._notice(f"{member.path!r} cannot be read: {member.dataset.fault}")

    def _blocks(self, samples: int) -> Iterator[Block]:
        joiner = ScanJoiner()
        for scan in self.scans:
            if not scan.samples:
                continue
            clock = scan.channels.get("time")
            last = float(clock(scan.samples - 1, scan.samples)[0]) if clock else None
            stream, origin = joiner.place(scan.stream, scan.samples, last)
            self.positions[scan] = origin
            for start, stop in ranges(scan.samples, samples):
                channels = {name: read(start, stop) for name, read in scan.channels.items()}
                yield Block(stream, origin + start, scan.read(start, stop), channels)
