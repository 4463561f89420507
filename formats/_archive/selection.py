"""Choosing detectors and times, as people name them."""

import math
import re
from collections.abc import Container, Sequence
from datetime import UTC, datetime
from fnmatch import fnmatchcase
from numbers import Integral
from typing import Any

import numpy as np

from ...codec import InputError
from .._common.messages import quote_names
from .._common.times import parse_iso
from .labels import rows_of

Detectors = int | str | slice | Sequence[int | str] | np.ndarray
Moment = float | str | datetime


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


_RANGE = r"(-?\d{1,19})?:(-?\d{1,19})?"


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
