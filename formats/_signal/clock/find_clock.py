"""When each sample was taken: finding a signal's clock among what the file has beside it."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....codec import InputError
from ..._common.datasets import Dataset
from ..._common.gaps import SAME_RATE
from ..._common.messages import format_choices, quote_names
from ..._common.read_options import ReadOptions
from ..._common.times import format_time
from ..classify import has_time_name, is_time
from .column_clock import Clock as Clock
from .column_clock import column_clock
from .epochs import DAY, scale_notices, to_utc
from .time_keywords import TimeKeywords, states_timing
from .time_zero import NotAClockError


def find_clock(
    path: Path,
    beside: Mapping[str, Dataset],
    attrs: Mapping[str, Any],
    samples: int,
    options: ReadOptions,
) -> Clock:
    """The clock of a signal of `samples`, from its `attrs` and the datasets `beside` it."""
    lone = {
        name: dataset.whole()
        for name, dataset in beside.items()
        if dataset.shape == (1,) != (samples,) and states_timing(name) and not dataset.fault
    }
    header = TimeKeywords({**lone, **attrs})
    stated = header.rate()
    expected = options.rate or (stated.hertz if stated else None)
    found, refusals = [], []
    for name, column in _time_columns(path, beside, samples, options).items():
        try:
            found.append(column_clock(name, column, header, samples, expected, options))
        except NotAClockError as refusal:
            if name not in lone:
                refusals.append(f"{refusal}, so it is not used as a clock")
    if found:
        best = max(found, key=lambda candidate: candidate.merit)
        clock, notices = best.clock, [*best.clock.notices, *_frame_notices(header, best.clock)]
        if len(found) > 1:
            names = quote_names([candidate.name for candidate in found])
            notices.append(f"times are from {best.name!r}, of {names}: --time picks another")
    else:
        start, notices = _stated_start(header)
        clock, notices = Clock(start=start), refusals + notices
    rate = clock.rate
    if stated:
        differs = rate is not None and abs(rate / stated.hertz - 1) > SAME_RATE
        if differs:
            notices.append(
                f"the file states {stated.hertz:.6g} Hz, but its times say {rate:.6g} Hz"
            )
        elif stated.unit_assumed and rate is None and not options.rate:
            notices.append(f"{stated.key!r} is read as the sample period in seconds")
        if not (stated.is_period and rate and abs(rate / stated.hertz - 1) > 1e-4):
            rate = stated.hertz
    if options.rate and rate and abs(options.rate / rate - 1) > SAME_RATE:
        notices.append(f"--rate {options.rate:g} replaces the file's {rate:.6g} Hz")
    return replace(clock, rate=options.rate or rate, notices=tuple(notices))


def _time_columns(
    path: Path, beside: Mapping[str, Dataset], samples: int, options: ReadOptions
) -> dict[str, Dataset]:
    """The one that --time names, or all that may be times. A Julian date's halves count as one."""
    columns = {n: a for n, a in beside.items() if len(a.shape) == 1 or a.shape[1:] == (2,)}
    for name, days in list(columns.items()):
        fraction = columns.get(name[:-1] + "2") if name.lower().endswith("jd1") else None
        if fraction and fraction.shape == days.shape == days.shape[:1] and days.numeric:
            read = partial(_side_by_side, days, fraction)
            attrs = {**days.attrs, "units": "JD"}
            columns[name] = replace(days, shape=(*days.shape, 2), read=read, attrs=attrs)
            del columns[name[:-1] + "2"]
    if options.time is None:
        return {
            name: column
            for name, column in columns.items()
            if is_time(name, column) or _is_time_in_two_parts(name, column)
        }
    for name in (options.time, f"{options.time}.jd1"):
        if name in columns:
            return {name: columns[name]}
    fitting = [n for n, a in columns.items() if a.shape == (samples,) or is_time(n, a)]
    choices = (
        format_choices("--time", dict.fromkeys(fitting, "")) or " with a value for each sample"
    )
    raise InputError(f"{path} has no column {options.time!r}: choose one{choices}")


def _side_by_side(one: Dataset, other: Dataset, *where: int) -> NDArray[Any]:
    return np.stack([one.read(*where), other.read(*where)], axis=1)


def _is_time_in_two_parts(name: str, column: Dataset) -> bool:
    """A whole number and a fraction, unlike an interval's bounds or seconds and microseconds."""
    if len(column.shape) != 2 or column.dtype.kind != "f" or column.fault:
        return False
    if not has_time_name(name):
        return False
    whole, fraction = np.nan_to_num(column.head()).T
    is_split = not np.any(whole % 0.5) and np.all(np.abs(fraction) <= 1)
    return bool(is_split or column.attrs.get("units") == "JD")


def _stated_start(header: TimeKeywords) -> tuple[float | None, list[str]]:
    """A plain `start` need not be a date."""
    start = header.start()
    plain = header.number("start")
    if plain is not None and (start is None or start.key.lower() != "start"):
        return float(plain), []
    if start is None:
        return None, []
    seconds = float(to_utc(np.array([float(start.seconds)]), start.scale)[0])
    return seconds, scale_notices(start.scale)


def _frame_notices(header: TimeKeywords, clock: Clock) -> list[str]:
    """What the header says of the times, but is not applied to them."""
    notices = []
    start = header.start()
    # An observation may begin well before its data, and its start may be in another scale.
    if start and clock.start and not -120 < clock.start - start.seconds < DAY:
        notices.append(
            f"{start.key} is {format_time(float(start.seconds))}, "
            f"but the times begin at {format_time(clock.start)}"
        )
    if (place := header.number("timepixr")) not in (None, 0.5):
        notices.append(
            f"TIMEPIXR is {float(place or 0):g}: times are not moved to samples' middles"
        )
    return notices
