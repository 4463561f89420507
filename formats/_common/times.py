"""Reading a time column as Unix seconds, and a sample rate from it."""

import re
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .datasets import Dataset, numeric_attr, stated_units

Times = NDArray[np.float64]
TimeConverter = Callable[[NDArray[Any]], Times]

_DAY = 86400.0
_UNIX_MJD = 40587.0
_UNIX_JD = 2440587.5
_UNIX_RANGE = (6e8, 4.2e9)  # 1989 to 2103: no count from zero, MJD or JD looks like this.
_PER_SECOND = {
    spelling: count
    for count, spellings in {
        1e9: "ns nanosecond nanoseconds",
        1e6: "us µs microsecond microseconds",
        1e3: "ms msec millisecond milliseconds",
        1.0: "s sec secs second seconds",
        1 / 60: "min minute minutes",
        1 / 3600: "h hour hours",
        1 / _DAY: "d day days",
    }.items()
    for spelling in spellings.split()
}


def parse_iso(moment: str) -> float:
    """Unix seconds of an ISO 8601 time, in UTC unless it names another zone."""
    parsed = datetime.fromisoformat(moment.strip().removesuffix(" UTC"))
    return (parsed if parsed.tzinfo else parsed.replace(tzinfo=UTC)).timestamp()


def format_time(seconds: float) -> str:
    """A date, unless the clock plainly counts from the start of the recording."""
    if not 1e8 <= seconds < 2e11:
        return f"{seconds:.3f} s"
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds")[:-6] + "Z"


def time_converter(
    name: str, dataset: Dataset, attrs: Mapping[str, Any], rate: float | None
) -> TimeConverter | None:
    """How to turn this column into seconds, or None if nothing settles its unit."""
    head = dataset.head()
    if not dataset.numeric:
        try:
            _from_dates(head)
        except (ValueError, TypeError):
            return None
        return _from_dates
    head = head[np.isfinite(head)].astype(np.float64)
    first = float(head[0]) if head.size else 0.0
    unit, _, epoch = stated_units(dataset.attrs).partition(" since ")
    unit = unit.strip().lower()
    if unit in ("", "d", "day", "days", "mjd", "jd") and not epoch:
        if re.search("mjd", f"{unit} {name}".lower()):
            return _linear(zero=_UNIX_MJD, per_second=1 / _DAY)
        if "jd" in (unit, name.lower()):
            return _linear(zero=_UNIX_JD, per_second=1 / _DAY)
    if _PER_SECOND.get(unit) == 1 / _DAY and not epoch and not _fits_epoch(attrs):
        for zero in (_UNIX_MJD, _UNIX_JD):
            if _UNIX_RANGE[0] < (first - zero) * _DAY < _UNIX_RANGE[1]:
                return _linear(zero=zero, per_second=1 / _DAY)
    if unit in _PER_SECOND:
        try:
            offset = parse_iso(epoch) if epoch else _fits_epoch(attrs)
        except ValueError:
            return None
        return _linear(per_second=_PER_SECOND[unit], offset=offset)
    if unit:
        return None
    # With no unit, take seconds if that gives the stated rate to 1%, or a plausible Unix time.
    measured = rate_of(head)
    agrees = rate is not None and measured is not None and abs(measured / rate - 1) < 0.01
    if agrees or _UNIX_RANGE[0] < first < _UNIX_RANGE[1]:
        return _linear(per_second=1.0, offset=_fits_epoch(attrs))
    return None


def rate_of(times: Times, resolution: float = 0.0) -> float | None:
    """The mean rate between gaps, or None if the times are too coarse or too few to tell.

    It has no more digits than the times can support, so 200 Hz is not given as 199.9999998.
    `resolution` is the clock's tick in seconds, if that is coarser than a float64's. The thresholds
    here are rules of thumb.
    """
    steps = np.diff(times)
    steps = steps[np.isfinite(steps)]
    if not steps.size or (usual := float(np.median(steps))) <= 0 or np.mean(steps <= 0) > 0.01:
        return None
    # A coarse clock steps by one tick or by two, so double steps count towards the mean. But if
    # under 1% of the steps are double, they are dropped samples, and do not.
    regular = steps[(steps > 0) & (steps <= 2.5 * usual)]
    if np.mean(regular > 1.5 * usual) < 0.01:
        regular = regular[regular <= 1.5 * usual]
    rate = 1 / float(regular.mean())
    resolution = max(resolution, float(np.spacing(np.abs(times[np.isfinite(times)]).max())))
    margin = rate * min(resolution / float(regular.sum()), 1e-4)
    rounded = (float(f"{rate:.{digits}g}") for digits in range(1, 18))
    return next(short for short in rounded if abs(short - rate) <= margin)


def _linear(*, per_second: float, zero: float = 0.0, offset: float = 0.0) -> TimeConverter:
    return lambda values: (values.astype(np.float64) - zero) / per_second + offset


def _fits_epoch(attrs: Mapping[str, Any]) -> float:
    """The Unix time of a FITS header's MJDREF, or 0 if it has none."""
    whole = numeric_attr(attrs, "mjdrefi", "mjdref")
    if whole is None:
        return 0.0
    return (whole - _UNIX_MJD + (numeric_attr(attrs, "mjdreff") or 0.0)) * _DAY


def _from_dates(values: NDArray[Any]) -> Times:
    if values.dtype.kind != "M":
        dates = np.strings.rstrip(np.strings.strip(values.astype(str)), "Z")
        if not all(re.match(r"\d{4}-\d\d-\d\d[T ]", date) for date in dates[:1]):
            raise ValueError("not ISO 8601 times")
        values = dates.astype("datetime64[ns]")
    times: Times = (values - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    return times
