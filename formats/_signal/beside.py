"""A file's arrays, and which of them lie beside which."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

from .._common.datasets import Dataset, Group
from .classify import is_time
from .layout import squeezed

_HEADER = re.compile(r"meta(data)?|header|config(uration)?|settings|info", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Member:
    """One array of a group."""

    group: Group
    name: str

    @property
    def dataset(self) -> Dataset:
        return self.group.datasets[self.name]

    @property
    def path(self) -> str:
        return self.group.path(self.name)


class Contents:
    def __init__(self, path: Path, kind: str, groups: list[Group]) -> None:
        self.path, self.format = path, kind
        self.groups = [[Member(group, name) for name in group.datasets] for group in groups]
        """The members of each group, in the file's order."""
        self.members = [member for members in self.groups for member in members]
        self._own = {id(group): own for group, own in zip(groups, self.groups, strict=True)}
        self._in: dict[str, list[Member]] = defaultdict(list)
        self._below: dict[str, list[Member]] = defaultdict(list)
        for member in self.members:
            self._in[member.group.name].append(member)
            for parent in _parents(member.group.name):
                self._below[parent].append(member)
        filled = {name for group in groups for name in _parents(group.name)} | {"", *self._in}
        self.bare_groups = [group.name for group in groups if group.name not in filled]
        """The names of groups that hold no arrays."""
        self._headers = {
            group.name.rpartition("/")[0]: group
            for group in groups
            if _HEADER.fullmatch(group.name.rpartition("/")[2])
        }

    def header_of(self, group: Group) -> Group | None:
        """The nearest group, in it or above it, whose name says that it describes the others."""
        holders = filter(self._headers.__contains__, (group.name, *_parents(group.name)))
        return next(map(self._headers.__getitem__, holders), None)

    def set_aside(self, members: Collection[Member]) -> None:
        """These are signals, and so lie beside nothing."""
        for index in (self._own, self._in, self._below):
            for listed in index.values():
                listed[:] = [member for member in listed if member not in members]

    def level_with(self, group: Group) -> dict[str, Member]:
        """The group's own members, then those of other groups of its name."""
        own = {member.name: member for member in self._own[id(group)]}
        return own | {one.name: one for one in self._in[group.name] if one.name not in own}

    def below(self, group: Group) -> dict[str, Member]:
        """The members of its subgroups, by their paths from it."""
        return {one.path.removeprefix(f"{group.name}/"): one for one in self._below[group.name]}

    def above(self, group: Group) -> Iterator[dict[str, Member]]:
        """The members of each group that holds it, from the nearest on."""
        for parent in _parents(group.name):
            yield {member.name: member for member in self._in[parent]}


def times_among(members: dict[str, Member]) -> dict[str, Member]:
    return {name: one for name, one in members.items() if is_time(one.name, squeezed(one.dataset))}


def numbers_in(name: str) -> tuple[str, ...]:
    return tuple(re.findall(r"\d+", name))


def numbered_like(name: str, members: dict[str, Member]) -> dict[str, Member]:
    """If "data_3" has a "time_3", then "time_2" and "az_2" belong to another array."""
    own = numbers_in(name)
    kept = {n: one for n, one in members.items() if numbers_in(n) in (own, ())} if own else {}
    return kept if any(map(numbers_in, times_among(kept))) else members


def _parents(name: str) -> Iterator[str]:
    while name:
        name = name.rpartition("/")[0]
        yield name
