"""Dividing a signal into parts, and telling which run side by side and which follow in time."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any

from ...codec import InputError
from .._common.gaps import SAME_RATE
from .beside import Contents, Member, numbers_in, times_among
from .clock.time_keywords import TimeKeywords
from .part import Part
from .scans import differences

_SCAN_WORDS = re.compile(r"scan|chunk|segment|block|sweep|interval|obs|run|file", re.IGNORECASE)
# Unlike "obs_wafer1", such a name can only mean a stretch of time.
_SCAN_NAME = re.compile(r"(scan|chunk|segment|sweep|interval)[_ -]?\d+$", re.IGNORECASE)
_DATED = 1e8  # Unix seconds. Earlier times count from the start of a recording.


def divide(contents: Contents, members: Sequence[Member]) -> list[list[Member]]:
    """A group's arrays are one part, but for those that have times of their own."""
    parts: dict[Any, list[Member]] = defaultdict(list)
    groups = {id(member.group): member.group for member in members}
    timed = {
        (key, numbers_in(name))
        for key, group in groups.items()
        for name in times_among(contents.level_with(group))
    }
    for member in members:
        group, numbers = id(member.group), numbers_in(member.name)
        is_wide = len(member.dataset.shape) > 1 and not member.group.is_table
        is_scan = _SCAN_NAME.search(member.name) or (numbers and (group, numbers) in timed)
        parts[member if is_wide and is_scan else group].append(member)
    return [same for part in parts.values() for same in _by_stated_times(part)]


def _by_stated_times(members: list[Member]) -> list[list[Member]]:
    """Where only some state a start or a rate, it holds for them all."""
    stated = [TimeKeywords(member.dataset.attrs) for member in members]
    starts = [(start := one.start()) and start.seconds for one in stated]
    rates = [(rate := one.rate()) and rate.hertz for one in stated]
    common = [values for values in (starts, rates) if all(values)]
    runs = groupby(range(len(members)), key=lambda at: [values[at] for values in common])
    return [[members[at] for at in run] for _, run in runs]


def arrange(path: Path, parts: list[Part]) -> tuple[list[list[Part]], str]:
    """The parts of each scan, in order of time. Returns a notice with them."""
    parts = [part for part in parts if part.samples] or parts
    scans, notice = _find_scans(path, parts) if len(parts) > 1 else ([parts], "")
    for first, *others in scans:
        for other in others:
            rates = first.clock.rate, other.clock.rate
            is_apart = rates[0] and rates[1] and abs(rates[0] / rates[1] - 1) > SAME_RATE
            if is_apart or other.samples != first.samples:
                raise _misfit(path, first, other)
    return scans, notice


def _find_scans(path: Path, parts: list[Part]) -> tuple[list[list[Part]], str]:
    starts, clock = {part.clock.start for part in parts}, parts[0].clock
    if None not in starts and len(starts) > 1:
        return _by_clock(path, parts), ""
    if len({(part.samples, part.clock.start) for part in parts}) == 1:
        clocks = {tuple(part.clock_members) for part in parts}
        is_known = (clock.start or 0) >= _DATED or (len(clocks) == 1 and all(clocks))
        are_named = all(_SCAN_NAME.search(label) for label in _labels(parts))
        if is_known and (clock.read or not are_named):
            return [parts], _side_by_side(parts) if are_named else ""
    if not (scans := _by_name(parts)):
        return [parts], _side_by_side(parts)
    if not any(part.clock.read for part in parts):
        _continue_times(scans)
    return scans, f"its {len(scans)} parts are taken to follow one another"


def _side_by_side(parts: list[Part]) -> str:
    return f"its {len(parts)} parts are taken for detectors that run side by side"


def _labels(parts: list[Part]) -> list[str]:
    return differences([part.members[0].path for part in parts])


def _continue_times(scans: list[list[Part]]) -> None:
    """A start that all of them inherit is the first's, and one time array may span them all."""
    samples, before = sum(scan[0].samples for scan in scans), 0
    spanning = scans[0][0].spanning_clock(samples)
    start = scans[0][0].clock.start
    for scan in scans:
        for part in scan:
            if spanning:
                part.follow(*spanning, before)
            elif before and start is not None and part.clock.start == start:
                rate = part.clock.rate
                part.clock = replace(part.clock, start=start + before / rate if rate else None)
        before += scan[0].samples


def _by_clock(path: Path, parts: list[Part]) -> list[list[Part]]:
    scans: list[list[Part]] = []
    for part in sorted(parts, key=lambda part: part.clock.start or 0):
        if scans and _periods_between(scans[-1][0], part) < 0.5:
            scans[-1].append(part)
        else:
            scans.append([part])
    for (before, *_), (after, *_) in pairwise(scans):
        # Scans may share a few samples at their ends. Parts that share most are not scans.
        if _periods_between(before, after) < before.samples / 2:
            raise _misfit(path, before, after)
    place = {part: index for index, part in enumerate(parts)}
    return [sorted(scan, key=place.__getitem__) for scan in scans]


def _periods_between(before: Part, after: Part) -> float:
    seconds = (after.clock.start or 0) - (before.clock.start or 0)
    return seconds and seconds * (before.clock.rate or math.inf)


def _by_name(parts: list[Part]) -> list[list[Part]]:
    """The scans, if parts without dates follow one another by their names or their shapes."""
    named = defaultdict(list)
    for part, label in zip(parts, _labels(parts), strict=True):
        named[tuple(filter(_SCAN_WORDS.search, label.split("/")))].append(part)
    is_named = len(named) > 1 and all(named)
    scans = list(named.values()) if is_named else [[part] for part in parts]
    if len({sum(one.rows for part in scan for one in part.layouts) for scan in scans}) > 1:
        return []
    return scans if is_named or _are_scans(parts) else []


def _are_scans(parts: list[Part]) -> bool:
    if all(_SCAN_WORDS.search(str(part.group.attrs.get("EXTNAME", ""))) for part in parts):
        return True
    names = [part.detector_names(0) for part in parts]
    if any(names):
        return all(one == names[0] for one in names)
    is_wide = parts[0].layouts[0].detectors > 1 or len(parts[0].members) > 1
    return is_wide and len({part.samples for part in parts}) > 1


def _misfit(path: Path, *parts: Part) -> InputError:
    one, other = (
        f"{part.members[0].path!r} ({part.samples} samples"
        + (f" at {part.clock.rate:.6g} Hz)" if part.clock.rate else ")")
        for part in parts
    )
    return InputError(
        f"{path}: {one} and {other} neither share their times nor follow one another: compress "
        "them one at a time with --signal"
    )
