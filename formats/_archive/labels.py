"""The names that detectors are selected and matched by."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from ...codec import Stream


class _Numbers(Sequence[str]):
    """Made on demand: a description of a few bytes can claim millions of detectors."""

    def __init__(self, count: int) -> None:
        self._numbers = range(count)

    def __len__(self) -> int:
        return len(self._numbers)

    def __getitem__(self, index: Any) -> Any:
        chosen = self._numbers[index]
        return tuple(map(str, chosen)) if isinstance(chosen, range) else str(chosen)


def labels_of(streams: Iterable[Stream]) -> Sequence[str]:
    """Every detector of these streams, in the order of first appearance."""
    streams = list(streams)
    if not any(stream.names for stream in streams):
        return _Numbers(max((stream.detectors for stream in streams), default=0))
    # A run may begin with what survived of a damaged span, which must not decide the order.
    widest = {stream.run: stream for stream in sorted(streams, key=lambda one: one.detectors)}
    ordered = (
        one for stream in streams for one in (widest[stream.run] if stream.run else stream, stream)
    )
    return tuple(
        dict.fromkeys(name for one in dict.fromkeys(ordered) for name in _unique(one.labels))
    )


def rows_of(labels: Sequence[str], names: Iterable[str]) -> dict[str, int]:
    """The place among `labels` of each name that is there."""
    if isinstance(labels, _Numbers):
        numbers = (name for name in names if re.fullmatch("0|[1-9][0-9]{0,8}", name))
        return {name: int(name) for name in numbers if int(name) < len(labels)}
    row_of = {label: row for row, label in enumerate(labels)}
    return {name: row_of[name] for name in names if name in row_of}


def _unique(labels: tuple[str, ...]) -> Iterable[str]:
    """Detectors that share a name are told apart as name, name#2 and so on."""
    if len(set(labels)) == len(labels):
        return labels
    taken: dict[str, None] = {}
    counts: dict[str, int] = {}
    for label in labels:
        name = label
        while name in taken:
            counts[label] = counts.get(label, 1) + 1
            name = f"{label}#{counts[label]}"
        taken[name] = None
    return taken
