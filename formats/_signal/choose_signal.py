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

# A signal under this share of the largest is not offered, though --signal can still name it. A rule
# of thumb: beside the detectors, calibration tables and weather logs are tiny.
PLAUSIBLE_SHARE = 0.1


@dataclass(frozen=True)
class SignalChoice:
    """One 2-D array, or 1-D arrays of one length with a detector in each."""

    name: str
    group: Group
    members: tuple[str, ...]

    @property
    def first(self) -> Dataset:
        return self.group.datasets[self.members[0]]

    @property
    def values(self) -> int:
        return len(self.members) * math.prod(self.first.shape)

    @property
    def several(self) -> bool:
        """Whether it is more than one lone column."""
        return len(self.members) > 1 or len(self.first.shape) == 2

    def __str__(self) -> str:
        shape = " × ".join(map(str, self.first.shape))
        columns = f"{len(self.members)} columns of " if len(self.members) > 1 else ""
        return f"{columns}{shape} {self.first.dtype.name} {stated_units(self.first.attrs)}".strip()


def plausible_signals(groups: list[Group]) -> list[SignalChoice]:
    signals = [signal for group in groups for signal in _candidates(group)]
    largest = max((signal.values for signal in signals), default=0)
    signals = [signal for signal in signals if signal.values >= largest * PLAUSIBLE_SHARE]
    # A lone column that runs beside an array of detectors is a side channel, not a signal.
    timelines = {
        (signal.group.name, length)
        for signal in signals
        if signal.several
        for length in signal.first.shape
    }
    return [s for s in signals if s.several or (s.group.name, s.first.shape[0]) not in timelines]


def choose_signal(path: Path, groups: list[Group], wanted: str | None) -> SignalChoice:
    signals = plausible_signals(groups)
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


def _usable(dataset: Dataset) -> bool:
    return dataset.numeric and len(dataset.shape) in (1, 2)


def _candidates(group: Group) -> list[SignalChoice]:
    """Each 2-D array, and each family of columns whose names differ only in their numbers."""
    signals = []
    families = defaultdict(list)
    for name, dataset in group.datasets.items():
        if not _usable(dataset) or is_housekeeping(name, dataset):
            continue
        if len(dataset.shape) == 2:
            signals.append(SignalChoice(group.path(name), group, (name,)))
        else:
            families[re.sub(r"\d+", "*", name), dataset.shape].append(name)
    for (pattern, _), names in families.items():
        name = pattern if len(names) > 1 else names[0]
        signals.append(SignalChoice(group.path(name), group, tuple(names)))
    return signals


def _named(groups: list[Group], wanted: str) -> SignalChoice | None:
    """Match a name that was offered, the end of one, or a list of columns and patterns."""
    offered = [signal for group in groups for signal in _candidates(group)]
    wanted = wanted.strip("/")
    found = [signal for signal in offered if signal.name == wanted]
    found = found or [s for s in offered if s.name.lower().endswith("/" + wanted.lower())]
    found = found or [signal for group in groups if (signal := _listed(group, wanted))]
    found = found or [
        s for s in plausible_signals(groups) if s.group.name.lower() == wanted.lower()
    ]
    if len(found) > 1:
        choices = format_choices("--signal", {signal.name: str(signal) for signal in found})
        raise InputError(f"{wanted!r} fits {len(found)} signals: choose one{choices}")
    return found[0] if found else None


def _listed(group: Group, wanted: str) -> SignalChoice | None:
    members: list[str] = []
    wanted = wanted.removeprefix(f"{group.name}/")
    for part in [wanted] if wanted in group.datasets else map(str.strip, wanted.split(",")):
        part = part.removeprefix(f"{group.name}/")
        matches = [part] if part in group.datasets else _matching(group, part)
        if not matches:
            return None
        members += matches
    members = list(dict.fromkeys(members))
    datasets = [group.datasets[name] for name in members]
    if not all(map(_usable, datasets)):
        raise InputError(
            f"{quote_names(members)} cannot be detector data, which is real numbers in one or two "
            f"dimensions: convert it from {datasets[0].dtype} of shape {datasets[0].shape}"
        )
    if len(datasets) > 1 and {dataset.shape for dataset in datasets} != {datasets[0].shape[:1]}:
        raise InputError(f"{quote_names(members)} are not 1-D columns of one length: name fewer")
    return SignalChoice(group.path(wanted), group, tuple(members))


def _matching(group: Group, pattern: str) -> list[str]:
    return [
        name
        for name, dataset in group.datasets.items()
        if fnmatchcase(name, pattern) and _usable(dataset) and not is_housekeeping(name, dataset)
    ]


def _all(groups: list[Group]) -> str:
    datasets = {
        group.path(name): f"{dataset.dtype} of shape {dataset.shape}"
        for group in groups
        for name, dataset in group.datasets.items()
    }
    return format_choices("", datasets) or "\n  (it holds none)"
