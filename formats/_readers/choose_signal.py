"""Finding what could be detector data among a file's arrays, and choosing one."""

import math
import re
from collections import defaultdict
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

from ...codec import InputError
from .._common.datasets import Dataset, Group, stated_units
from .._common.messages import format_choices, quote_names
from .classify import is_housekeeping

# Beside the detectors, calibration tables and weather logs are tiny. They can still be named.
PLAUSIBLE_SHARE = 0.1


@dataclass(frozen=True)
class SignalChoice:
    """One 2-D array, or 1-D arrays of one length with a detector in each."""

    name: str
    group: Group
    members: tuple[str, ...]

    @property
    def first(self) -> Dataset:
        return self.group.arrays[self.members[0]]

    @property
    def values(self) -> int:
        return len(self.members) * math.prod(self.first.shape)

    @property
    def several(self) -> bool:
        return len(self.members) > 1 or len(self.first.shape) == 2

    def __str__(self) -> str:
        shape = " × ".join(map(str, self.first.shape))
        columns = f"{len(self.members)} columns of " if len(self.members) > 1 else ""
        return f"{columns}{shape} {self.first.dtype.name} {stated_units(self.first.attrs)}".strip()


def plausible(groups: list[Group]) -> list[SignalChoice]:
    signals = [signal for group in groups for signal in _candidates(group)]
    largest = max((signal.values for signal in signals), default=0)
    signals = [signal for signal in signals if signal.values >= largest * PLAUSIBLE_SHARE]
    # A lone column that runs beside an array of detectors is its side channel, not its rival.
    timelines = {
        (signal.group.name, length)
        for signal in signals
        if signal.several
        for length in signal.first.shape
    }
    return [s for s in signals if s.several or (s.group.name, s.first.shape[0]) not in timelines]


def choose(path: Path, groups: list[Group], wanted: str | None) -> SignalChoice:
    signals = plausible(groups)
    choices = format_choices("--signal", {signal.name: str(signal) for signal in signals})
    if wanted is not None:
        if found := _named(groups, wanted):
            return found
        raise InputError(f"{path} has no signal {wanted!r}: choose one{choices or _all(groups)}")
    if len(signals) == 1:
        return signals[0]
    if not signals:
        raise InputError(
            f"{path} holds nothing like detector data (real numbers in one or two dimensions, "
            f"other than times, pointing and flags): name an array with --signal{_all(groups)}"
        )
    hint = ""
    if sum(len(signal.first.shape) == 1 for signal in signals) > 1:
        hint = "\nColumns of one table can be taken together: --signal 'a,b', or a pattern with *."
    raise InputError(f"{path} holds {len(signals)} signals: choose one{choices}{hint}")


def _usable(array: Dataset) -> bool:
    return array.numeric and len(array.shape) in (1, 2)


def _candidates(group: Group) -> list[SignalChoice]:
    signals = []
    families = defaultdict(list)
    for name, array in group.arrays.items():
        if not _usable(array) or is_housekeeping(name, array):
            continue
        if len(array.shape) == 2:
            signals.append(SignalChoice(group.path(name), group, (name,)))
        else:
            families[re.sub(r"\d+", "*", name), array.shape].append(name)
    for (pattern, _), names in families.items():
        name = pattern if len(names) > 1 else names[0]
        signals.append(SignalChoice(group.path(name), group, tuple(names)))
    return signals


def _named(groups: list[Group], wanted: str) -> SignalChoice | None:
    """Match a name from the menu, the end of one, or a list of columns and patterns."""
    offered = [signal for group in groups for signal in _candidates(group)]
    wanted = wanted.strip("/")
    found = [signal for signal in offered if signal.name == wanted]
    found = found or [s for s in offered if s.name.lower().endswith("/" + wanted.lower())]
    found = found or [signal for group in groups if (signal := _listed(group, wanted))]
    found = found or [s for s in plausible(groups) if s.group.name.lower() == wanted.lower()]
    if len(found) > 1:
        choices = format_choices("--signal", {signal.name: str(signal) for signal in found})
        raise InputError(f"{wanted!r} fits {len(found)} signals: choose one{choices}")
    return found[0] if found else None


def _listed(group: Group, wanted: str) -> SignalChoice | None:
    members: list[str] = []
    wanted = wanted.removeprefix(f"{group.name}/")
    for part in [wanted] if wanted in group.arrays else map(str.strip, wanted.split(",")):
        part = part.removeprefix(f"{group.name}/")
        matches = [part] if part in group.arrays else _matching(group, part)
        if not matches:
            return None
        members += matches
    members = list(dict.fromkeys(members))
    arrays = [group.arrays[name] for name in members]
    if not all(map(_usable, arrays)):
        raise InputError(
            f"{quote_names(members)} cannot be detector data, which is real numbers in one or two "
            f"dimensions: convert it from {arrays[0].dtype} of shape {arrays[0].shape}"
        )
    if len(arrays) > 1 and {array.shape for array in arrays} != {arrays[0].shape[:1]}:
        raise InputError(f"{quote_names(members)} are not 1-D columns of one length: name fewer")
    return SignalChoice(group.path(wanted), group, tuple(members))


def _matching(group: Group, pattern: str) -> list[str]:
    return [
        name
        for name, array in group.arrays.items()
        if fnmatchcase(name, pattern) and _usable(array) and not is_housekeeping(name, array)
    ]


def _all(groups: list[Group]) -> str:
    arrays = {
        group.path(name): f"{array.dtype} of shape {array.shape}"
        for group in groups
        for name, array in group.arrays.items()
    }
    return format_choices("", arrays) or "\n  (it holds none)"
