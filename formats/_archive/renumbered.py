"""Finds the true rows of the frames that release 1.0's ground kept of a damaged span.

It described the survivors as a stream of their own, and closed up their rows. But a version 1
frame's dither is seeded by its first row, so with the wrong one it decodes wrongly, or not at all.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

from ...codec import Stream
from ...codec.internal import SALVAGE_WORDS
from .._common.gaps import same_run
from .descriptions import Names, first_description
from .layout import run_file

SUFFIX = ".partial.tpk"
_LOSS = re.compile(rf"(\d{{1,7}}) detectors and \d+ side channels {SALVAGE_WORDS} from position .*")
# Release 1.0 shared detectors evenly among frames, in groups of this many if they fitted.
_GROUP = 16
# Bounds the search, whatever a note claims.
_MOST_FRAMES = 512


def detectors_lost(notes: Iterable[dict[str, Any]], position: int, stop: int) -> int | None:
    """By the ground's notes on this span. None if there are none."""
    ours = (note for note in notes if (note.get("position"), note.get("stop")) == (position, stop))
    counts = [int(match[1]) for note in ours if (match := _LOSS.fullmatch(str(note.get("text"))))]
    return sum(counts) if counts else None


def full_description(path: Path, survivors: Stream, lost: int | None) -> Stream | None:
    """From another file of the run, in the same folder."""
    for sibling in path.parent.glob("*.tpk"):
        is_patch = (name := run_file(sibling.name)) and name.kind == "patch"
        if is_patch or sibling.name == path.name or sibling.name.startswith("."):
            continue
        with suppress(OSError):
            full = first_description(sibling)
            if not (full and full.name == survivors.name and same_run(full, survivors)):
                continue
            if lost is None and not sibling.name.endswith(SUFFIX):
                return full
            if lost is not None and full.detectors == survivors.detectors + lost:
                return full
    return None


def rows_by_name(frames: Sequence[Names], labels: Names) -> list[int] | None:
    """Each frame's first row among `labels`, unless repeated names leave a choice."""
    earliest = list(_first_fits(frames, labels))
    backwards = list(_first_fits([names[::-1] for names in frames[::-1]], labels[::-1]))
    if len(earliest) < len(frames):
        return None
    ends = [row + len(names) for row, names in zip(earliest, frames, strict=True)]
    return earliest if ends == [len(labels) - row for row in backwards[::-1]] else None


def _first_fits(frames: Sequence[Names], labels: Names) -> Iterator[int]:
    row = 0
    with suppress(ValueError):
        for names in frames:
            row = labels.index(names[0], row)
            while labels[row : row + len(names)] != names:
                row = labels.index(names[0], row + 1)
            yield row
            row += len(names)


def rows_by_number(frames: Sequence[Names], detectors: int) -> list[int] | None:
    """Each frame's first row, if the labels are the row numbers of a stream without names.

    Real names may be numbers too. So they must fall just where frames were cut, and must not fit
    as well if they count from something other than 0.
    """
    if not all(re.fullmatch("[0-9]{1,7}", names[0]) for names in frames):
        return None
    places = [(int(names[0]), int(names[0]) + len(names)) for names in frames]
    if [tuple(map(str, range(*place))) for place in places] != list(frames):
        return None
    if any(before[1] > after[0] for before, after in pairwise(places)):
        return None
    widest = max(map(len, frames))
    if detectors > _MOST_FRAMES * widest:
        return None
    origins = {
        origin
        for cuts in _cuttings(detectors, widest)
        for origin in (places[0][0] - first for first, _ in cuts)
        if origin >= 0 and all((first - origin, stop - origin) in cuts for first, stop in places)
    }
    return [first for first, _ in places] if origins == {0} else None


def _cuttings(detectors: int, widest: int) -> Iterator[set[tuple[int, int]]]:
    """The ways in which release 1.0 may have cut a span that had a frame of `widest` rows."""
    for unit in (_GROUP, 1) if widest < _GROUP else (_GROUP,):
        units, size = -(-detectors // unit), -(-widest // unit)
        # Frames differ by one unit at most.
        for count in range(units // (size + 1) + 1, units // max(size - 1, 1) + 1):
            edges = (min(detectors, unit * -(-units * at // count)) for at in range(count + 1))
            yield set(pairwise(edges))
