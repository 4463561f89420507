"""Units of time, dates, calendars and time scales, as FITS and the CF conventions spell them."""

import re
import warnings
from datetime import date
from fractions import Fraction

import numpy as np

from ..._common.extras import needs_extra
from ..._common.times import Times

DAY = 86400
MJD_ZERO = Fraction(-40587 * DAY)
JD_ZERO = MJD_ZERO - Fraction(4800001, 2) * DAY

_SECONDS = {
    spelling + plural: Fraction(seconds)
    for seconds, spellings in {
        "1e-12": "ps psec picosecond",
        "1e-9": "ns nsec nanosec nanosecond",
        "1e-6": "us µs μs usec microsec microsecond",
        "1e-3": "ms msec millisec millisecond",
        "1": "s sec second",
        "60": "min minute",
        "3600": "h hr hour",
        "86400": "d day",
        "604800": "week",
    }.items()
    for spelling in spellings.split()
    for plural in ("", "s" * (len(spelling) > 1))
}
SECOND_UNITS = tuple(Fraction(1, 1000**power) for power in range(4))
_SINCE = re.compile(r"\s+(?:since|after|from|ref)\s+|\s*@\s*", re.IGNORECASE)
# Not left to cftime, which skips what it cannot parse, such as the zone "-6:00".
_DATE = re.compile(
    r"(?:(?P<date>[+-]?\d{1,5}-\d\d?(?:-\d\d?)?)|(?P<packed>\d{8}))"
    r"(?:(?:T|\s+)(?P<h>\d\d?)(?::?(?P<m>\d\d?)(?::?(?P<s>\d\d?(?:\.\d*)?))?)?)?"
    r"\s*(?P<zone>Z|UTC?|GMT)?(?:\s*(?P<sign>[+-]|(?<=\s))(?P<zh>\d\d??):?(?P<zm>\d\d)?)?",
    re.IGNORECASE,
)
REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian", "julian", "utc", "tai")

# astropy's name for each scale that converts to UTC without a table of the Earth's rotation.
CONVERTIBLE_SCALES = {
    **{scale: scale.lower() for scale in ("TAI", "TT", "TDB", "TCG", "TCB")},
    **{"IAT": "tai", "GPS": "tai", "TDT": "tt", "ET": "tt"},
}
SCALES = (*CONVERTIBLE_SCALES, "UTC", "GMT", "UT", "UT1", "LOCAL")
_GPS_BEHIND_TAI = 19


def is_recent(seconds: float | Fraction) -> bool:
    """From 1989 to 2103 in Unix time: no count from zero, MJD or JD looks like this."""
    return 6e8 < seconds < 4.2e9


def unix_unit(count: float) -> Fraction | None:
    """The unit, from seconds to nanoseconds, in which a count would be a recent Unix time."""
    return next((unit for unit in SECOND_UNITS if is_recent(count * unit)), None)


def seconds_in(unit: str) -> Fraction | None:
    return _SECONDS.get(unit.strip("[] ").lower())


def split_units(units: str) -> tuple[str, str]:
    """The unit and the epoch of "seconds since 1970-1-1". The epoch is "" if there is none."""
    unit, *epoch = _SINCE.split(units.strip(), maxsplit=1)
    return unit, "".join(epoch)


def scale_name(text: str) -> str:
    """Without the realisation, as in "TT(TAI)", or a FITS axis's algorithm, as in "UTC--LOG"."""
    return re.split(r"[(-]", text)[0].strip().upper()


def names_zone(text: str) -> bool:
    found = _DATE.fullmatch(text.strip())
    return bool(found and (found["zone"] or found["zh"]))


def parse_date(text: str, calendar: str = "proleptic_gregorian") -> Fraction | None:
    """Seconds since 1970, in days of 86,400, of a date as ISO 8601 or UDUNITS writes it."""
    if not (found := _DATE.fullmatch(text.strip())):
        return None
    packed = found["packed"]
    parts = (
        (packed[:4], packed[4:6], packed[6:]) if packed else re.split(r"(?<=\d)-", found["date"])
    )
    year, month, day = (*map(int, parts), 1)[:3]
    hour, minute, second = (Fraction(found[part] or 0) for part in "hms")
    if hour > 24 or minute > 59 or second >= 61:
        return None
    try:
        days = _days_since_1970(year, month, day, calendar)
    except ValueError:
        return None
    zone = 3600 * int(found["zh"] or 0) + 60 * int(found["zm"] or 0)
    return (
        days * DAY + 3600 * hour + 60 * minute + second + (zone if found["sign"] == "-" else -zone)
    )


def _days_since_1970(year: int, month: int, day: int, calendar: str) -> int:
    if calendar != "julian" and year > (0 if calendar == "proleptic_gregorian" else 1582):
        return (date(year, month, day) - date(1970, 1, 1)).days
    with needs_extra("formats", "reading a date before the Gregorian calendar"):
        import cftime

    with warnings.catch_warnings(action="ignore"):
        return int(cftime.datetime(year, month, day, calendar=calendar).toordinal()) - 2440588


def to_utc(times: Times, scale: str) -> Times:
    """Unix time, from seconds since 1970 as the clocks of `scale` show it."""
    if scale not in CONVERTIBLE_SCALES:
        return times
    with needs_extra("formats", f"converting times from {scale}"):
        from astropy.time import Time
        from astropy.utils import iers

    times = times + (_GPS_BEHIND_TAI if scale == "GPS" else 0)
    known = np.abs(times) < 1e11
    if not known.any():
        return times
    # The scales drift apart by nanoseconds a second at most, so each second is converted once.
    seconds, which = np.unique(np.floor(times[known]), return_inverse=True)
    days, rest = np.divmod(seconds, DAY)
    with iers.conf.set_temp("auto_download", False), warnings.catch_warnings(action="ignore"):
        moments = Time(days + 40587, rest / DAY, format="mjd", scale=CONVERTIBLE_SCALES[scale])
        # Time.unix would stretch a day that has a leap second.
        utc = moments.utc.ymdhms
    months = ((utc["year"] - 1970) * 12 + utc["month"] - 1).astype("datetime64[M]")
    utc_days = months.astype("datetime64[D]").astype(np.int64) + utc["day"] - 1
    minutes = ((utc_days - days) * 24 + utc["hour"]) * 60 + utc["minute"]
    times[known] += np.round(minutes * 60 - rest + utc["second"], 8)[which]
    return times


def scale_notices(scale: str) -> list[str]:
    if scale in CONVERTIBLE_SCALES:
        return [f"times are converted from {scale} to UTC"]
    return [] if scale in ("UTC", "GMT") else [f"times stay in {scale!r}, which is not UTC"]
