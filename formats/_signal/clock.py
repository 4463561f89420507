"""When each sample was taken: finding a signal's clock among what the file has beside it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...codec import InputError
from .._common.datasets import Dataset, numeric_attr, stated_rate
from .._common.gaps import SAME_RATE
from .._common.messages import format_choices, quote_names
from .._common.read_options import ReadOptions
from .._common.times import TimeConverter, Times, rate_of, time_converter
from .classify import is_time

_RATE_SAMPLES = 1 << 16  # The rate is measured from this many times: a round number.


@dataclass(frozen=True)
class Clock:
    rate: float | None = None
    start: float | None = None
    """Unix seconds of the first sample."""
    read: Callable[[int, int], Times] | None = None
    """(start, stop) -> the Unix seconds of those samples, if the file has times of its own."""
    replaces: tuple[str, ...] = ()
    """The datasets that `read` says all of. Others travel as side channels, if they fit."""
    notices: tuple[str, ...] = ()


def find_clock(
    path: Path,
    beside: Mapping[str, Dataset],
    attrs: Mapping[str, Any],
    samples: int,
    options: ReadOptions,
) -> Clock:
    """The clock of a signal of `samples`, from its `attrs` and the datasets `beside` it."""
    stated, start = stated_rate(attrs), numeric_attr(attrs, "start")
    notices, read, replaces = [], None, []
    columns = {n: a for n, a in beside.items() if a.shape == (samples,)}
    if options.time is not None and options.time not in columns:
        choices = (
            format_choices("--time", dict.fromkeys(columns, "")) or " with a value for each sample"
        )
        raise InputError(f"{path} has no column {options.time!r}: choose one{choices}")
    named = [options.time] if options.time else [n for n in columns if is_time(n, columns[n])]
    for name in named:
        column = columns[name]
        convert = time_converter(name, column, attrs, options.rate or stated)
        if convert is None:
            continue
        read = partial(_converted, column, convert)
        # Counts of nanoseconds are finer than float64 seconds, so they also travel as they are.
        if column.dtype.kind not in "iu" or column.head().max(initial=0) < 1 << 53:
            replaces.append(name)
        times = read(0, min(samples, _RATE_SAMPLES))
        start = float(times[0]) if times.size and np.isfinite(times[0]) else None
        measured = rate_of(times)
        if stated and measured and abs(measured / stated - 1) > SAME_RATE:
            notices.append(f"the file states {stated:.6g} Hz, but its times say {measured:.6g} Hz")
        stated = stated or measured
        if "gps" in name.lower():
            notices.append(f"{name!r} is read as Unix time: GPS seconds would be ten years early")
        if len(named) > 1:
            notices.append(
                f"times are from {name!r}, of {quote_names(named)}: --time picks another"
            )
        break
    else:
        if named:
            notices.append(
                f"the unit of {quote_names(named)} is unknown, so it is not used as a clock"
            )
    if options.rate and stated and abs(options.rate / stated - 1) > SAME_RATE:
        notices.append(f"--rate {options.rate:g} replaces the file's {stated:.6g} Hz")
    return Clock(options.rate or stated, start, read, tuple(replaces), tuple(notices))


def _converted(column: Dataset, convert: TimeConverter, start: int, stop: int) -> Times:
    return convert(column.read(0, start, stop))
