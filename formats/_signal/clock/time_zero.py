"""The moment that a time column counts from, and the time scale of that moment."""

from fractions import Fraction

import numpy as np

from ..._common.times import format_time
from .epochs import (
    CONVERTIBLE_SCALES,
    DAY,
    JD_ZERO,
    MJD_ZERO,
    REAL_CALENDARS,
    is_recent,
    names_zone,
    parse_date,
    scale_name,
    to_utc,
)
from .time_keywords import StatedStart, TimeKeywords

_FIRST_LEAP_SECOND = 78796800


class NotAClockError(Exception):
    """Says why, in words that can precede "so it is not used as a clock"."""


def cf_epoch(name: str, since: str, own: TimeKeywords, scale: str) -> tuple[Fraction, str]:
    calendar = own.text("calendar").lower() or "standard"
    if calendar not in REAL_CALENDARS:
        raise NotAClockError(f"{name!r} is in the calendar {calendar!r}, which has no real dates")
    text, _, last = since.rpartition(" ")
    if scale_name(last) in CONVERTIBLE_SCALES:
        since, scale = text, scale_name(last)
    elif names_zone(since):
        scale = "UTC"
    epoch = parse_date(since, "standard" if calendar in ("utc", "tai") else calendar)
    if epoch is None:
        raise NotAClockError(f"{name!r} counts from {since!r}, which is not a date")
    if calendar == "utc":  # Unlike the standard calendar, it counts leap seconds.
        epoch += _tai_minus_utc(float(epoch))
    return epoch, "TAI" if calendar in ("utc", "tai") else scale


def _tai_minus_utc(unix: float) -> int:
    ahead = 0
    for _ in range(2):
        tai = np.array([unix + ahead + 0.5])
        ahead = round(float((tai - to_utc(tai, "TAI"))[0]))
    return ahead


def implied_epoch(
    name: str, first: float, usual: float, header: TimeKeywords, scale: str, notices: list[str]
) -> tuple[Fraction | None, str]:
    """The epoch and scale of a column that names no epoch, from its first and usual seconds."""
    reference, tstart, start = header.reference, header.tstart, header.start()
    # astropy writes a reference of zero whether or not the times count from it.
    if reference is not None and reference not in (MJD_ZERO, JD_ZERO):
        if tstart is not None and not header.offset and abs(first) < 1 and tstart > usual + 1:
            notices.append(f"{name!r} begins at zero, and is taken to count from TSTART")
            return reference + tstart, scale
        epoch, now = float(reference), float(reference) + first
        may_leap = scale == "UTC" and 0 < epoch < now - DAY and now > _FIRST_LEAP_SECOND
        if may_leap and (leaps := _tai_minus_utc(now) - _tai_minus_utc(epoch)):
            notices.append(f"{name!r} is taken not to count {leaps} leap seconds since its epoch")
        return reference, scale
    if is_recent(usual + MJD_ZERO):
        return MJD_ZERO, scale
    if usual > 2e6 * DAY and usual + JD_ZERO < 1e10:
        return JD_ZERO, scale
    is_mission_time = start and tstart and abs(start.seconds - tstart) > DAY > abs(first - tstart)
    if usual < 1e8 or is_mission_time:
        return epoch_from_start(name, first, header, notices)
    if "gps" in name.lower():
        notices.append(f"{name!r} is read as Unix time: GPS seconds would be ten years early")
    if scale in CONVERTIBLE_SCALES:
        notices.append(f"{name!r} has no epoch, so it is read as Unix time, and not as {scale}")
        scale = "UTC"
    return Fraction(0), scale


def epoch_from_start(
    name: str, first: float, header: TimeKeywords, notices: list[str]
) -> tuple[Fraction | None, str]:
    start, origin = header.start(), header.origin()
    # An origin of 1970 says that dates are Unix times, and nothing of relative ones.
    if origin and is_recent(origin.seconds):
        return _counted_from(name, origin.seconds, origin, notices)
    if start is None:
        return None, "UTC"
    epoch, tstart = start.seconds, header.tstart
    if tstart is not None and abs(first - tstart) < DAY:
        epoch -= tstart
    elif first > 60 > abs(first - epoch % DAY):  # Seconds since midnight.
        epoch -= epoch % DAY
    elif start.key == "start" or abs(first) > DAY:  # The start is that of the first sample.
        epoch -= Fraction(first)
    return _counted_from(name, epoch, start, notices)


def _counted_from(
    name: str, epoch: Fraction, start: StatedStart, notices: list[str]
) -> tuple[Fraction, str]:
    when = format_time(float(to_utc(np.array([float(epoch)]), start.scale)[0]))
    notices.append(f"{name!r} is taken to count from {when}, by the file's {start.key}")
    return epoch, start.scale
