"""What attributes and header cards state about time: the rate, the start and FITS's time frame."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from ..._common.datasets import as_text
from .epochs import (
    DAY,
    JD_ZERO,
    MJD_ZERO,
    names_zone,
    parse_date,
    scale_name,
    seconds_in,
    split_units,
    unix_unit,
)

# Keys are in order of preference, in small letters and digits alone. A unit may follow these.
_RATES = (
    *("rate", "samplerate", "samplingrate", "samprate", "samplefreq", "samplingfrequency"),
    *("samplefrequency", "samplingfreq", "sampfreq", "fsample", "fsamp", "fs"),
)
_PERIODS = (
    *("sampleinterval", "samplinginterval", "sampleperiod", "samplingperiod", "samplespacing"),
    *("timedel", "tsample", "tsamp", "timestep", "deltat", "dt"),
)
_HERTZ = {"hz": 1, "hertz": 1, "1/s": 1, "s-1": 1, "sps": 1, "khz": 10**3, "mhz": 10**6}
_STARTS = (
    *("start", "starttime", "timestart", "starttimestamp", "startdate", "startutc", "utcstart"),
    *("mjdbeg", "datebeg", "mjdstart", "startmjd", "mjdobs", "dateobs"),
    *("tstart", "t0", "time0", "timecoveragestart", "obsstart", "startdatetime", "startepoch"),
    *("startunix", "startunixtime", "starttimeunix", "starttimeutc", "starttimemjd", "startctime"),
    *("starttimes", "starttimems", "starttimeus", "starttimens"),
)
# What relative times count from. It need not be when the recording began.
_ORIGINS = ("timeorigin", "timeepoch", "epoch", "referencetime", "reftime", "basetime")
_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?)\s*(.*)")


@dataclass(frozen=True)
class StatedStart:
    key: str
    seconds: Fraction
    """Since 1970, as the clocks of `scale` show it."""
    scale: str


@dataclass(frozen=True)
class StatedRate:
    key: str
    hertz: float
    is_period: bool
    """A period may be a resolution or an integration time, so times overrule it."""
    unit_assumed: bool


def plain_key(key: str) -> str:
    return "".join(filter(str.isalnum, key.lower()))


def states_timing(key: str) -> bool:
    """Whether a lone value of this name may be a rate, a period or a start."""
    return plain_key(key).startswith((*_RATES, *_PERIODS, *_STARTS, *_ORIGINS))


class TimeKeywords:
    """A signal's or a column's attributes, whatever their case, underscores and hyphens."""

    def __init__(self, attrs: Mapping[str, Any]) -> None:
        self._keys = {plain_key(key): key for key in attrs}
        self._attrs = attrs

    def for_column(self, attrs: Mapping[str, Any]) -> "TimeKeywords":
        """With any start or origin that a time column states for itself."""
        own = {key: value for key, value in attrs.items() if plain_key(key) in _STARTS + _ORIGINS}
        return TimeKeywords({**self._attrs, **own}) if own else self

    def text(self, key: str) -> str:
        """A lone value as text, or "". A float32's text has no false digits."""
        value = self._attrs[self._keys[key]] if key in self._keys else None
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.ravel()[0]
        lone = isinstance(value, str | bytes | int | float | np.generic)
        return as_text(value).strip() if lone else ""

    def number(self, key: str) -> Fraction | None:
        value, unit = self._quantity(key)
        return None if unit else value

    def _quantity(self, key: str) -> tuple[Fraction | None, str]:
        found = _QUANTITY.fullmatch(self.text(key))
        if not found or not math.isfinite(float(found[1])):
            return None, ""
        return Fraction(found[1]), found[2]

    def _split_number(self, whole: str, integer: str, fraction: str) -> Fraction | None:
        """FITS lets a number be given in two parts. If both are there, they count."""
        parts = [part for key in (integer, fraction) if (part := self.number(key)) is not None]
        if len(parts) < 2 and (number := self.number(whole)) is not None:
            return number
        return sum(parts, Fraction(0)) if parts else None

    @property
    def scale(self) -> str:
        return scale_name(self.text("timesys")) or "UTC"

    @property
    def has_frame(self) -> bool:
        """Whether FITS's time keywords are in use, which makes TIMEUNIT the default unit."""
        used = any(map(self.text, ("timeunit", "timezero", "timeoffs")))
        return used or self.reference is not None

    @property
    def unit(self) -> Fraction | None:
        """TIMEUNIT in seconds."""
        return fits_seconds(self.text("timeunit") or "s")

    @property
    def reference(self) -> Fraction | None:
        """MJDREF, else JDREF, else DATEREF, in seconds since 1970."""
        for key, zero in (("mjdref", MJD_ZERO), ("jdref", JD_ZERO)):
            if (days := self._split_number(key, f"{key}i", f"{key}f")) is not None:
                return zero + days * DAY
        return parse_date(self.text("dateref"))

    @property
    def offset(self) -> Fraction:
        """TIMEOFFS, or OGIP's TIMEZERO, in seconds."""
        offset = self.number("timeoffs") or self._split_number("timezero", "timezeri", "timezerf")
        return (offset or Fraction(0)) * (self.unit or 0)

    @property
    def tstart(self) -> Fraction | None:
        """Seconds from the reference to the start, with the offset."""
        tstart = self._split_number("tstart", "tstarti", "tstartf")
        if tstart is None or self.unit is None:
            return None
        tstart *= self.unit
        # In OGIP's rate files, TIMEZERO is itself the start, and is not added to it.
        is_start = abs(tstart - self.offset) < abs(tstart) / 100
        return tstart if is_start else tstart + self.offset

    def start(self) -> StatedStart | None:
        """The date and time of the start."""
        reference, tstart = self.reference, self.tstart
        if reference is None and tstart and self.unit == DAY:
            reference = MJD_ZERO
        if reference is not None and tstart is not None and reference + tstart > 0:
            return StatedStart("TSTART", reference + tstart, self.scale)
        return self._date(_STARTS)

    def origin(self) -> StatedStart | None:
        return self._date(_ORIGINS)

    def _date(self, keys: tuple[str, ...]) -> StatedStart | None:
        for key in filter(self._keys.__contains__, keys):
            label, since = split_units(self.text(f"{key}units"))
            text, seconds = self.text(key), None
            if (number := self.number(key)) is None:
                if key.startswith("date") and ":" not in text:  # A day alone is not a start.
                    time = self.text(key.replace("date", "time")) or self.text("utstart")
                    text = f"{text}T{time}" if ":" in time else ""
                seconds = parse_date(text)
            elif (epoch := parse_date(since)) is not None and (step := seconds_in(label)):
                return StatedStart(self._keys[key], epoch + number * step, "UTC")
            elif "mjd" in key or (self.text("mjdtime") in ("True", "1") and key == "starttime"):
                seconds = MJD_ZERO + number * DAY if number > 0 else None
            elif unit := unix_unit(float(number)):
                return StatedStart(self._keys[key], number * unit, "UTC")
            if seconds is not None:
                scale = "UTC" if names_zone(text) else self.scale
                return StatedStart(self._keys[key], seconds, scale)
        return None

    def rate(self) -> StatedRate | None:
        for stems, suffixes in (
            (_RATES, _HERTZ),
            (_PERIODS, ("s", "sec", "seconds", "ms", "us", "ns")),
        ):
            for stem in stems:
                for suffix in ("", *suffixes):
                    if stem + suffix in self._keys and (found := self._rate(stem, suffix)):
                        return found
        return None

    def _rate(self, stem: str, suffix: str) -> StatedRate | None:
        key = stem + suffix
        value, unit = self._quantity(key)
        unit = unit or suffix or self.text(f"{key}units") or self.text(f"{key}unit")
        if value is None or value <= 0:
            return None
        if stem in _RATES:
            factor = Fraction(1, 1000) if unit == "mHz" else _HERTZ.get(unit.lower() or "hz")
            hertz = value * factor if factor else None
        else:
            seconds = self.unit if key == "timedel" else seconds_in(unit or "s")
            hertz = 1 / (value * seconds) if seconds else None
        if hertz is None or not 1e-30 < hertz < 1e30:
            return None
        is_period = stem in _PERIODS
        assumed = is_period and not unit and key != "timedel"
        return StatedRate(self._keys[key], float(hertz), is_period, assumed)


def stated_rate(attrs: Mapping[str, Any]) -> float | None:
    rate = TimeKeywords(attrs).rate()
    return rate.hertz if rate else None


def fits_seconds(unit: str) -> Fraction | None:
    """FITS adds Julian years and centuries. The CF conventions' years are of another length."""
    years = {"a": 1, "yr": 1, "cy": 100}.get(unit)
    return years * Fraction(1461 * DAY, 4) if years else seconds_in(unit)
