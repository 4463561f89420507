"""Reading G3 files: which maps of timestreams are the signal, and their scans in order."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

from ....codec import Block, InputError
from ..._common.g3_frames import RawFrame, StoredObject, raw_frames
from ..._common.g3_library import SURVEYED_FRAMES
from ..._common.gaps import ScanJoiner
from ..._common.messages import format_choices
from ..._common.read_options import ReadOptions
from ..._common.recording import Recording
from ..._signal.choose_signal import PLAUSIBLE_SHARE
from ..._signal.classify import housekeeping_rows, is_named_as_data
from .objects import FrameObjects
from .scan import ChosenMaps, FrameScan, is_ancillary, matching_keys, plausible_keys


class G3Source(Recording):
    format = "G3"
    watcher: Callable[[RawFrame, FrameScan | None], Mapping[str, Any]] | None = None
    """Is shown each frame as it is read, and returns what to add to its stream's meta."""

    @abstractmethod
    def frames(self) -> Iterator[tuple[RawFrame, FrameScan | None]]:
        """Every frame, with its samples if it has any."""

    def _blocks(self, samples: int) -> Iterator[Block]:
        joiner = ScanJoiner()
        for raw, scan in self.frames():
            meta = self.watcher(raw, scan) if self.watcher else {}
            if scan:
                block, times = scan.block, scan.block.channels.get("time")
                own = replace(block.stream, meta={**block.stream.meta, **meta})
                last = None if times is None else float(times[-1])
                stream, position = joiner.place(own, len(scan.ticks), last)
                yield replace(block, stream=stream, position=position)


class G3Recording(G3Source):
    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path)
        options.refuse_layout("a G3 file")
        self._rate, self._wanted = options.rate, options.signal
        self._choose(options.signal)
        first = next(self._blocks(0), None)
        if first is None:
            raise InputError(f"{path} has no samples under {self.signal!r}: choose another file")
        self.stream = first.stream
        ancillary = tuple(filter(is_ancillary, self._chosen.keys))
        labels = self.stream.labels
        if self._chosen.is_stacked:
            labels = tuple(label.partition("/")[2] for label in labels)
        self.housekeeping = ancillary or housekeeping_rows(labels)

    def _choose(self, wanted: str | None) -> None:
        widths: dict[str, int] = {}
        surveyed = self._maps()
        for found in islice(surveyed, SURVEYED_FRAMES):
            widths = found | widths
        while wanted and _unmatched(wanted, widths) and (found := next(surveyed, {})):
            widths = found | widths
        rivals = plausible_keys(widths)
        if wanted is None and len(rivals) == 1:
            [wanted] = rivals
        if not widths:
            raise InputError(
                f"{self.path} has no G3TimestreamMap or G3SuperTimestream: "
                "choose a file with detector data"
            )
        if wanted is None:
            choices = _choices(widths, {",".join(sorted(rivals)): "together"} if rivals else {})
            raise InputError(f"{self.path} holds {len(widths)} signals: choose one{choices}")
        if missing := _unmatched(wanted, widths):
            raise InputError(f"{self.path} has no key {missing[0]!r}: choose one{_choices(widths)}")
        keys = list(dict.fromkeys(chain(*matching_keys(wanted, widths).values())))
        self.signal, self._widths = wanted if len(keys) > 1 else keys[0], widths
        self._chosen = ChosenMaps(self.signal, keys, rivals, is_stacked=len(keys) > 1)

    def _objects(self) -> Iterator[FrameObjects]:
        """Nothing is taken for the signal while something that cannot be read could be it."""
        for raw in raw_frames(self.path):
            objects, stored = FrameObjects(raw), raw.stored
            suspects = [key for key in stored if not self._wanted and _may_be_signal(key, stored)]
            with self._naming_the_file():
                for key in chain(suspects, *matching_keys(self._wanted or "", stored).values()):
                    objects.check(key)
            yield objects

    @contextmanager
    def _naming_the_file(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None

    def _maps(self) -> Iterator[dict[str, int]]:
        """The number of timestreams in each map, for each frame that has any."""
        for objects in self._objects():
            if widths := {key: width for key in objects.stored if (width := objects.width(key))}:
                yield widths

    def frames(self) -> Iterator[tuple[RawFrame, FrameScan | None]]:
        index = 0
        for objects in self._objects():
            if self._wanted is None:
                self._check_newcomers(objects)
            with self._naming_the_file():
                scan = self._chosen.scan(objects, index, self._rate)
            index += scan is not None
            rest = set(scan.left_out if scan else objects.stored)
            if new := rest.difference(self.left_out, self._chosen.keys):
                self._leave_out(sorted(new))
            yield objects.raw, scan

    def _check_newcomers(self, objects: FrameObjects) -> None:
        """The detectors may begin after the frames in which the signal was chosen."""
        for key in objects.stored.keys() - self._widths:
            width = objects.width(key)
            if self._widths[self.signal] < PLAUSIBLE_SHARE * width and not is_ancillary(key):
                choices = _choices({**self._widths, key: width})
                raise InputError(f"{self.path} has a wider map later: choose one{choices}")


def _unmatched(wanted: str, widths: dict[str, int]) -> list[str]:
    return [part for part, keys in matching_keys(wanted, widths).items() if not keys]


def _choices(widths: dict[str, int], more: dict[str, str] | None = None) -> str:
    each = {key: f"{widths[key]} detectors" for key in sorted(widths)}
    return format_choices("--signal", each | (more or {}))


def _may_be_signal(key: str, stored: dict[str, StoredObject]) -> bool:
    """A map, or something of any class that is named as data and outweighs its frame's maps."""
    largest = max((one.size for one in stored.values() if one.is_map), default=math.inf)
    is_large = stored[key].size > largest and is_named_as_data(key)
    return (stored[key].is_map or is_large) and not is_ancillary(key)
