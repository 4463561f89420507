"""Finding what could be detector data among a file's arrays, and choosing one."""

import math
import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property

from ...codec import InputError
from .._common.datasets import Dataset, stated_units
from .._common.messages import format_choices, natural_order
from .beside import Contents, Member
from .classify import (
    WIDEST_SIDE_ARRAY,
    is_housekeeping,
    is_named_as_data,
    is_named_as_sensor,
    is_never_quantised,
)
from .layout import squeezed

# A signal under this share of the largest is not offered, though --signal can still name it. A rule
# of thumb: beside the detectors, calibration tables and weather logs are tiny.
PLAUSIBLE_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class SignalChoice:
    """One array, or several that hold different detectors or different times."""

    name: str
    members: tuple[Member, ...]

    @property
    def first(self) -> Dataset:
        return self.members[0].dataset

    @cached_property
    def values(self) -> int:
        return sum(math.prod(member.dataset.shape) for member in self.members)

    @property
    def several(self) -> bool:
        """Whether it is more than one lone column."""
        return len(self.members) > 1 or len(self.first.shape) > 1

    @property
    def is_sensor(self) -> bool:
        return is_named_as_sensor(self.members[0].path)

    @property
    def is_plain(self) -> bool:
        """Whether it is neither complex nor a cube."""
        return len(self.first.shape) <= 2 and self.first.dtype.kind != "c"

    def __str__(self) -> str:
        shape = " × ".join(map(str, self.first.shape))
        kind = "columns" if len(self.first.shape) == 1 else "arrays"
        count = f"{len(self.members)} {kind} of " if len(self.members) > 1 else ""
        return f"{count}{shape} {self.first.dtype.name} {stated_units(self.first.attrs)}".strip()


class SignalChooser:
    def __init__(self, contents: Contents) -> None:
        self._path, self._contents = contents.path, contents
        self._offered = [signal for members in contents.groups for signal in _candidates(members)]
        readable = [signal for signal in self._offered if not _faulty(signal)]
        self._spread = _spread(readable)
        self.plausible = _plausible(readable, self._spread)
        """The signals that a user is asked to choose from."""

    def choose(self, wanted: str | None) -> SignalChoice:
        signal = self._only() if wanted is None else self._named(wanted.strip("/"))
        # A group that is absent cannot show whether it held a part of a spread signal.
        is_spread = len({member.group.name for member in signal.members}) > 1 or "*/" in signal.name
        absent = [one for one in self._contents.members if one.dataset.absent and is_spread]
        for member in _faulty(signal) + absent:
            raise InputError(f"{self._path}: {member.path!r} cannot be read: {_fault(member)}")
        return signal

    def _only(self) -> SignalChoice:
        """Nothing is taken for the signal while something that cannot be read could be it."""
        chosen = max(self.plausible, key=lambda signal: signal.values, default=None)
        for member in self._contents.members:
            if _fault(member) and (member.dataset.absent or _could_replace(member, chosen)):
                other = f". To take another array, choose it{self._choices()}" * bool(chosen)
                raise InputError(
                    f"{self._path}: {member.path!r} cannot be read: {_fault(member)}{other}"
                )
        for signal in self._offered:
            if _faulty(signal) and len(signal.members) > len(_faulty(signal)) + 1:
                return signal
        if chosen is None or self._is_outshone(chosen):
            raise InputError(
                f"{self._path} holds nothing like detector data (an array of numbers, other than "
                f"times, pointing and flags): name an array with --signal{self._everything()}"
            )
        if len(self.plausible) > 1:
            raise InputError(
                f"{self._path} holds {len(self.plausible)} signals: choose one{self._choices()}"
                "\nSeveral can be taken together: --signal 'a,b', or a pattern with *."
            )
        return chosen

    def _is_outshone(self, signal: SignalChoice) -> bool:
        """Whether a few columns or a thermometer lie beside what is likelier to be detectors."""
        if signal.is_sensor and any(
            is_named_as_data(one.path)
            or math.prod(one.dataset.shape) > WIDEST_SIDE_ARRAY * signal.values
            for one in self._contents.members
            if len(one.dataset.shape) > 1 and not one.dataset.secondary
        ):
            return True
        if len(signal.first.shape) > 1 or is_named_as_data(signal.members[0].path):
            return False
        return any(
            member.dataset.dtype.kind in "fc"
            and not member.dataset.secondary
            and signal.first.shape[0] in member.dataset.shape
            and math.prod(member.dataset.shape) > WIDEST_SIDE_ARRAY * signal.values
            and not is_never_quantised(member.name, member.dataset)
            for member in self._contents.members
        )

    def _named(self, wanted: str) -> SignalChoice:
        """Match a name that was offered, the end of one, or a list of names and patterns."""
        found = [signal for signal in self._offered if signal.name == wanted]
        ending = f"/{wanted.lower()}"
        found = found or [s for s in self._offered if s.name.lower().endswith(ending)]
        if len(found) != 1 and (members := _listed(self._contents.members, wanted, "")):
            return SignalChoice(wanted, members)
        found = found or [
            SignalChoice(group.path(wanted.removeprefix(f"{group.name}/")), members)
            for own in filter(None, self._contents.groups)
            if (members := _listed(own, wanted, (group := own[0].group).name))
        ]
        found = found or [
            s for s in self.plausible if s.members[0].group.name.lower() == wanted.lower()
        ]
        if len(found) > 1:
            raise InputError(
                f"{wanted!r} fits {len(found)} signals: choose one{self._choices(found)}"
            )
        if not found:
            choices = self._choices() or self._everything()
            raise InputError(f"{self._path} has no signal {wanted!r}: choose one{choices}")
        return found[0]

    def _choices(self, signals: list[SignalChoice] | None = None) -> str:
        signals = signals or self.plausible
        firsts = {signal.members[0] for signal in signals}
        spread = [signal for signal in self._spread if firsts.intersection(signal.members)]
        return format_choices("--signal", {one.name: str(one) for one in (*spread, *signals)})

    def _everything(self) -> str:
        datasets = {
            member.path: f"{member.dataset.dtype} of shape {member.dataset.shape}"
            for member in self._contents.members
        }
        return format_choices("", datasets) or "\n  (it holds none)"


def _fault(member: Member) -> str:
    dataset = member.dataset
    if dataset.fault or (dataset.dtype.kind in "biufc" and dataset.shape):
        return dataset.fault
    return f"it is {dataset.dtype} of shape {dataset.shape}: convert it to an array of numbers"


def _faulty(signal: SignalChoice) -> list[Member]:
    return list(filter(_fault, signal.members))


def _could_replace(member: Member, chosen: SignalChoice | None) -> bool:
    """Whether an array that cannot be read is as likely to hold the detectors as `chosen`."""
    dataset = member.dataset
    if dataset.secondary or not _may_be_data(member):
        return False
    if chosen is None:
        return bool(dataset.fault)
    if chosen.is_sensor and dataset.shape and not is_named_as_sensor(member.path):
        return True
    is_data, chosen_is_data = map(is_named_as_data, (member.path, chosen.members[0].path))
    if is_data != chosen_is_data:
        return is_data or PLAUSIBLE_SHARE * math.prod(dataset.shape) > chosen.values
    is_wide = len(dataset.shape) > 1 or not chosen.several
    return is_wide and math.prod(dataset.shape) >= PLAUSIBLE_SHARE * chosen.values


def _may_be_data(member: Member) -> bool:
    dataset = member.dataset
    is_text = dataset.dtype.kind in "SUTOMm" and not dataset.fault
    is_coordinate = dataset.dims == (member.name,)
    return not (is_text or is_coordinate or is_housekeeping(member.name, squeezed(dataset)))


def _numbered(name: str) -> str:
    return re.sub(r"\d+", "*", name)


def _in_order(members: list[Member]) -> tuple[Member, ...]:
    return tuple(members[at] for at in natural_order([member.path for member in members]))


def _candidates(members: list[Member]) -> list[SignalChoice]:
    """Each array of a group, and each family of columns whose names differ only in numbers."""
    signals, families = [], defaultdict(list)
    for member in filter(_may_be_data, members):
        if member.dataset.secondary:
            continue
        if len(member.dataset.shape) > 1 and not member.group.is_table:
            signals.append(SignalChoice(member.path, (member,)))
        else:
            families[_numbered(member.name), member.dataset.shape[1:]].append(member)
    patterns = Counter(pattern for pattern, _ in families)
    for (pattern, cell), family in families.items():
        if len(family) == 1 or (cell and patterns[pattern] > 1):
            signals += [SignalChoice(member.path, (member,)) for member in family]
        else:
            signals.append(SignalChoice(family[0].group.path(pattern), _in_order(family)))
    return signals


def _spread(signals: list[SignalChoice]) -> list[SignalChoice]:
    """Signals that go by one name in several groups or extensions, taken together."""
    alike = defaultdict(list)
    for signal in signals:
        group = signal.members[0].group.name
        name = f"*{signal.name.removeprefix(group)}" if group else _numbered(signal.name)
        alike[name].append(signal)
    return [
        SignalChoice(name, tuple(member for one in parts for member in one.members))
        for name, parts in alike.items()
        if len(parts) > 1
    ]


def _plausible(signals: list[SignalChoice], spread: list[SignalChoice]) -> list[SignalChoice]:
    plain = [signal for signal in signals if signal.is_plain and signal.several]
    signals = [one for one in signals if one.is_plain or not _yields_to(one, plain)]
    # The many small parts of a spread signal must not lose to a long thermometer log.
    whole = {member: one.values for one in spread for member in one.members}
    sizes = {one: whole.get(one.members[0], one.values) for one in signals}
    # Thermometers give way to a larger array, and never crowd out a smaller one.
    others = {one for one in signals if not one.is_sensor} or set(signals)
    largest = max(map(sizes.__getitem__, others), default=0)
    widest = max((sizes[one] for one in others if one.several), default=0)
    signals = [
        one
        for one in signals
        if sizes[one] >= largest * PLAUSIBLE_SHARE and (one in others or sizes[one] >= widest)
    ]
    # A lone column that runs beside an array of detectors is a side channel, not a signal.
    timelines = {
        (one.members[0].group.name, length)
        for one in signals
        if one.several
        for length in one.first.shape
    }
    return [one for one in signals if one.several or not _runs_beside(one, timelines)]


def _yields_to(signal: SignalChoice, plain: list[SignalChoice]) -> bool:
    """Whether a cube or complex array is only something like a map beside the detectors."""
    return not is_named_as_data(signal.members[0].path) and any(
        is_named_as_data(one.members[0].path)
        and (one.values >= PLAUSIBLE_SHARE * signal.values or not _share_time(one, signal))
        for one in plain
    )


def _share_time(one: SignalChoice, other: SignalChoice) -> bool:
    return max(one.first.shape) in other.first.shape


def _runs_beside(column: SignalChoice, timelines: set[tuple[str, int]]) -> bool:
    group, length = column.members[0].group.name, column.first.shape[0]
    parent = group.rpartition("/")[0]
    is_data = is_named_as_data(column.members[0].path)
    return (group, length) in timelines or ((parent, length) in timelines and not is_data)


def _listed(members: list[Member], wanted: str, group: str) -> tuple[Member, ...]:
    """What a list of names and patterns matches, by paths from `group`. Each must match."""
    by_path = {member.path.removeprefix(f"{group}/"): member for member in members}
    found: list[Member] = []
    wanted = wanted.removeprefix(f"{group}/")
    for part in [wanted] if wanted in by_path else map(str.strip, wanted.split(",")):
        part = part.removeprefix(f"{group}/")
        if part in by_path:
            found.append(by_path[part])
        elif matches := [one for path, one in by_path.items() if _matches(one, path, part)]:
            found += _in_order(matches)
        else:
            return ()
    return tuple(dict.fromkeys(found))


def _matches(member: Member, path: str, pattern: str) -> bool:
    # Extensions that share a name are listed by their numbers, but may be asked for by that name.
    extension = member.group.attrs.get("EXTNAME")
    shared = f"{extension}/{member.name}" if member.group.name else extension
    fits = fnmatchcase(path, pattern) and ("/" in pattern or "/" not in path)
    return (fits or pattern == shared) and _may_be_data(member)
