"""Choosing detectors and times, as people name them."""

import math
import re
from collections.abc import Container, Iterable, Sequence
from datetime import UTC, datetime
from fnmatch import fnmatchcase
from functools import lru_cache
from itertools import chain
from numbers import Integral
from typing import Any

import numpy as np

from ...codec import InputError, Stream
from .._common.messages import quote_names
from .._common.times import parse_iso

Detectors = int | str | slice | Sequence[int | str] | np.ndarray
Moment = float | str | datetime

_RANGE = r"(-?\d{1,19})?:(-?\d{1,19})?"

# A few bytes can claim millions of unnamed detectors. Beside names, each would need a label.
_MOST_LISTED = 1 << 19


class _Numbers(Sequence[str]):
    """The labels "0", "1", ..., made on demand: a description can claim millions of them."""

    def __init__(self, count: int) -> None:
        self._numbers = range(count)

    def __len__(self) -> int:
        return len(self._numbers)

    def __getitem__(self, index: Any) -> Any:
        chosen = self._numbers[index]
        return tuple(map(str, chosen)) if isinstance(chosen, range) else str(chosen)


def labels_of(streams: Iterable[Stream]) -> Sequence[str]:
    """Every detector of these streams, in the order of first appearance."""
    streams = list(dict.fromkeys(streams))
    if not any(stream.names for stream in streams):
        return _Numbers(max((stream.detectors for stream in streams), default=0))
    # A run may begin with what survived of a damaged span, which must not decide the order.
    widest = {stream.run: stream for stream in sorted(streams, key=lambda one: one.detectors)}
    ordered = (
        one for stream in streams for one in (widest[stream.run] if stream.run else stream, stream)
    )
    # Runs share their names, and to compare those would take as long as to merge them.
    distinct = {id(one.names) if one.names else -one.detectors: one for one in ordered}
    return merged(map(own_labels, distinct.values()))


def own_labels(stream: Stream) -> Sequence[str]:
    return _unique(stream.names) if stream.names else _Numbers(stream.detectors)


def merged(lists: Iterable[Sequence[str]]) -> Sequence[str]:
    """Every label, in the order of first appearance."""
    numbers, names = 0, dict[str, None]()
    for labels in lists:
        if isinstance(labels, _Numbers) and not names:
            numbers = max(numbers, len(labels))
        elif names or len(rows_of(_Numbers(numbers), labels)) < len(labels):
            _check_listable(len(labels) if isinstance(labels, _Numbers) else numbers)
            names |= dict.fromkeys(labels if names else chain(_Numbers(numbers), labels))
    return tuple(names) or _Numbers(numbers)


def _check_listable(unnamed: int) -> None:
    if unnamed > _MOST_LISTED:
        raise InputError(
            f"some files have {unnamed:,} detectors without names, and others have names, so "
            "they cannot be read as one stream: move those that do not belong, or read them apart"
        )


def rows_of(labels: Sequence[str], names: Iterable[str]) -> dict[str, int]:
    """The place among `labels` of each name that is there."""
    if isinstance(labels, _Numbers):
        numbers = (name for name in names if re.fullmatch("0|[1-9][0-9]{0,8}", name))
        return {name: int(name) for name in numbers if int(name) < len(labels)}
    row_of = {label: row for row, label in enumerate(labels)}
    return {name: row_of[name] for name in names if name in row_of}


@lru_cache(maxsize=8)
def _unique(labels: tuple[str, ...]) -> tuple[str, ...]:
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
    return tuple(taken)


def pick(labels: Sequence[str], wanted: Detectors) -> list[str]:
    """The detectors meant by numbers, slices, a mask, names or patterns, in the order asked for."""
    if isinstance(wanted, slice):
        chosen = list(labels[wanted])
    else:
        items: list[Any] = [wanted] if isinstance(wanted, str | int | np.integer) else list(wanted)
        if items and all(isinstance(item, bool | np.bool_) for item in items):
            if len(items) != len(labels):
                raise InputError(f"the mask has {len(items)} values: give {len(labels)}")
            items = np.flatnonzero(items).tolist()
        known = rows_of(labels, [item for item in items if isinstance(item, str)])
        chosen = [name for item in items for name in _matches(labels, known, item)]
    if not chosen:
        raise InputError(f"no detector is selected: choose among {quote_names(labels)}")
    return chosen


def _matches(labels: Sequence[str], known: Container[str], item: object) -> list[str]:
    if isinstance(item, Integral):
        if not -len(labels) <= int(item) < len(labels):
            raise InputError(f"there is no detector {item}: count from 0 to {len(labels) - 1}")
        return [labels[int(item)]]
    if not isinstance(item, str):
        raise InputError(f"{item!r} names no detector: give a name or a whole number")
    if item in known:
        return [item]
    if "," in item:
        return pick(labels, [part.strip() for part in item.split(",")])
    if re.fullmatch(r"\d{1,9}", item):
        return _matches(labels, known, int(item))
    if re.fullmatch(_RANGE, item):
        found = list(labels[parse_range(item)])
    else:
        found = [label for label in labels if fnmatchcase(label, item)]
    if not found:
        raise InputError(f"no detector matches {item!r}: choose among {quote_names(labels)}")
    return found


def parse_range(text: str) -> slice:
    if not (match := re.fullmatch(_RANGE, text.strip())):
        raise InputError(f"{text!r} is not a range: write FIRST:STOP, such as 1000:2000")
    return slice(*(None if end is None else int(end) for end in match.groups()))


def time_window(start: Moment | None, stop: Moment | None) -> tuple[float, float] | None:
    if start is None and stop is None:
        return None
    first = -math.inf if start is None else _seconds(start)
    return first, math.inf if stop is None else _seconds(stop)


def _seconds(moment: Moment) -> float:
    """Unix seconds. A date without a zone is in UTC."""
    if isinstance(moment, datetime):
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    for parse in (float, lambda text: parse_iso(str(text))):
        try:
            if not math.isnan(value := parse(moment)):
                return value
        except (TypeError, ValueError):
            continue
    raise InputError(
        f"{moment!r} is not a time: write it like 2026-06-21T12:00:00 (UTC), or in Unix seconds"
    )
