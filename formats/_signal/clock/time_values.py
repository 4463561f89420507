"""What a time column's values mean: their unit, their epoch and their time scale."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._common.datasets import Dataset, as_text, stated_units
from ..._common.gaps import SAME_RATE
from ..._common.times import Times, rate_of
from ..classify import words
from .epochs import (
    CONVERTIBLE_SCALES,
    DAY,
    JD_ZERO,
    MJD_ZERO,
    SCALES,
    SECOND_UNITS,
    is_recent,
    names_zone,
    parse_date,
    scale_name,
    scale_notices,
    seconds_in,
    split_units,
    to_utc,
    unix_unit,
)
from .time_keywords import TimeKeywords, fits_seconds
from .time_zero import NotAClockError, cf_epoch, epoch_from_start, implied_epoch

HEAD_VALUES = 1 << 16  # A clock is judged, and its rate measured, by this many: a round number.
_GPS_ZERO = Fraction(315964800)  # 1980-01-06
_UTC_WORDS = {"utc", "unix", "posix", "ctime", "unixtime", "utctime"}


@dataclass
class TimeValues:
    """A column's values as seconds: since 1970 in UTC if `absolute`."""

    column: Dataset
    convert: Callable[[NDArray[Any]], Times]
    scale: str = "UTC"
    absolute: bool = True
    complete: bool = True
    """The seconds say all that the column does."""
    resolution: float = 0.0
    """In seconds, if the stored numbers or a change of scale make it coarser than a float64's."""
    increment: float | None = None
    """FITS's TCDLT or CDELT, in seconds."""
    notices: list[str] = field(default_factory=list)

    def read(self, start: int, stop: int) -> Times:
        return to_utc(self.convert(self.column.read(0, start, stop)), self.scale)


def time_values(name: str, column: Dataset, header: TimeKeywords, rate: float | None) -> TimeValues:
    """`rate` is that at which the column's values should come, if it is known."""
    own, header = TimeKeywords(column.attrs), header.for_column(column.attrs)
    stated = [scale_name(own.text(key)) for key in ("tctyp", "timescale", "scale")]
    default = "UTC" if _UTC_WORDS & set(words(name)) else header.scale
    scale = next((scale for scale in stated if scale in SCALES), default)
    if column.numeric:
        return _from_numbers(name, column, header, rate, scale)
    head = column.head()
    if column.dtype.kind == "m":
        notices: list[str] = []
        first = _finite(head / np.timedelta64(1, "s"))[:1].sum()
        zero, scale = epoch_from_start(name, float(first), header, notices)
        epoch = float(zero or 0)
        return TimeValues(
            column,
            lambda values: values / np.timedelta64(1, "s") + epoch,
            scale,
            absolute=zero is not None,
            notices=notices + scale_notices(scale),
        )
    if column.dtype.kind not in "MSUOT" or (head.size and np.isnan(_from_dates(head)).all()):
        raise NotAClockError(f"{name!r} holds neither numbers nor ISO 8601 times")
    if column.dtype.kind != "M" and any(map(names_zone, _texts(head[:1]))):
        scale = "UTC"
    return TimeValues(column, _from_dates, scale, notices=scale_notices(scale))


def _from_numbers(
    name: str, column: Dataset, header: TimeKeywords, rate: float | None, scale: str
) -> TimeValues:
    own, notices = TimeKeywords(column.attrs), list[str]()
    counts = _finite(_counts(column.read(0, 0, min(column.shape[0], HEAD_VALUES)), own, 0))
    first, usual = (float(counts[0]), float(np.median(counts))) if counts.size else (0.0, 0.0)
    label, since = split_units(own.text("tcuni") or stated_units(column.attrs))
    zero = None
    if since:
        unit = seconds_in(label)
        zero, scale = cf_epoch(name, since, own, scale)
    elif own.text("format").lower() == "gps":
        unit, zero, scale = Fraction(1), _GPS_ZERO, "GPS"
    elif (zero := _julian_zero(name, label, own)) is not None:
        unit = fits_seconds(label) or Fraction(DAY)
    else:
        unit = _stated_unit(name, label, own, header)
    guessed = unit is None and not label
    if guessed:
        unit = _guess_unit(name, column, counts, header, rate, notices)
    if unit is None:
        raise NotAClockError(f"the unit of {name!r} is unknown")
    if own.number("offset"):
        notices.append(
            f"the attribute 'offset' of {name!r} has no standard meaning, and is ignored"
        )
    increment = own.number("tcdlt")
    step = unit * (increment or 1)
    offset = unit * (own.number("tcrvl") or 0) - step * (own.number("tcrpx") or 0)
    if zero is None:
        is_unix = bool(set(words(name)) & _UTC_WORDS) and is_recent(usual * step)
        offset += 0 if is_unix else header.offset
        begins, middle = (float(offset + Fraction(count) * step) for count in (first, usual))
        if is_unix:
            zero = Fraction(0)
        else:
            zero, scale = implied_epoch(name, begins, middle, header, scale, notices)
    # Counting from a whole second near the first value keeps the digits of large counts.
    pivot = 0 if step == 1 and not (offset or zero) else max(int(usual), 0)
    pivot -= pivot % step.denominator
    origin = float((zero or 0) + offset + pivot * step)
    numerator, denominator = float(step.numerator), float(step.denominator)

    def convert(values: NDArray[Any]) -> Times:
        return _counts(values, own, pivot) * numerator / denominator + origin

    largest = float(np.abs(counts).max(initial=0))
    lone_floats = column.dtype.kind == "f" and len(column.shape) == 1
    resolution = float(np.spacing(column.dtype.type(largest))) * abs(step) if lone_floats else 0.0
    # Nanoseconds and pairs of doubles are finer than float64 seconds.
    finer = len(column.shape) == 2 or (column.dtype.kind in "iu" and largest >= 1 << 53)
    return TimeValues(
        column,
        convert,
        scale,
        absolute=zero is not None,
        complete=not finer and not (guessed and unit != 1),
        resolution=resolution if resolution > 1e-6 else 1e-6 * (scale in CONVERTIBLE_SCALES),
        increment=float(step) if increment else None,
        notices=notices + scale_notices(scale),
    )


def _counts(values: NDArray[Any], own: TimeKeywords, pivot: int) -> Times:
    """The values less `pivot`, with NaN for those that are missing."""
    if values.ndim == 2:
        return np.asarray(values[:, 0] - pivot + values[:, 1], np.float64)
    if values.dtype.kind not in "iu" or values.itemsize < 8:
        return values.astype(np.float64) - pivot
    # 64-bit integers still hold their markers. NaT and netCDF's default fill are at the limits.
    limits = np.iinfo(values.dtype)
    missing = (values >= limits.max - 1) | ((values <= limits.min + 2) & (limits.min < 0))
    for key in ("fillvalue", "missingvalue", "tnull", "blank"):
        if (marker := own.number(key)) is not None:
            missing |= values == int(marker)
    counts = (values.astype(np.uint64) - np.uint64(pivot)).astype(np.int64)
    return np.where(missing, np.nan, counts)


def _finite(values: Times) -> Times:
    return values[np.isfinite(values)]


def _julian_zero(name: str, label: str, own: TimeKeywords) -> Fraction | None:
    """The epoch of a column that calls itself MJD or JD."""
    kinds = [own.text("tctyp").lower(), *words(label)]
    if not label or seconds_in(label) == DAY:
        kinds += ["mjd"] if "mjd" in name.lower() else words(name)
    return MJD_ZERO if "mjd" in kinds else JD_ZERO if "jd" in kinds else None


def _stated_unit(name: str, label: str, own: TimeKeywords, header: TimeKeywords) -> Fraction | None:
    """As the column states it, else as its name ends, else as the header does."""
    unit = fits_seconds(re.sub(r"\s*\((UTC|unix)\)$", "", label, flags=re.IGNORECASE))
    if unit is None and _UTC_WORDS & set(words(label)):
        unit = next(filter(None, map(seconds_in, words(label))), Fraction(1))
    if not label:
        # "time_min" is as likely a minimum as minutes.
        ending = seconds_in("".join(words(name)[-1:]))
        unit = ending if ending and ending <= 1 else None
    is_axis = own.text("tctyp") or own.text("tcdlt")
    if unit is None and not own.text("tcuni") and (is_axis or (header.has_frame and not label)):
        return header.unit
    return unit


def _guess_unit(
    name: str,
    column: Dataset,
    counts: Times,
    header: TimeKeywords,
    rate: float | None,
    notices: list[str],
) -> Fraction | None:
    """The unit that gives the stated rate, or a recent Unix time."""
    unit = None
    changes = np.flatnonzero(np.diff(counts)) + 1
    per_count = rate_of(counts)
    if per_count is None and len(changes) > 1 and (span := np.ptp(counts[changes])):
        per_count = float(np.ptp(changes) / span)
    # Integers that go up by one are as likely to number the samples.
    units = (*SECOND_UNITS, Fraction(DAY)) if per_count != 1 else SECOND_UNITS[:1]
    if rate and per_count:
        unit = next((u for u in units if abs(per_count / u / rate - 1) < SAME_RATE), None)
    usual = float(np.median(counts)) if counts.size else 0.0
    unit = unit or unix_unit(usual)
    if unit is None and not rate and column.dtype.kind == "f" and per_count not in (None, 1):
        is_julian = any(is_recent(usual * DAY + zero) for zero in (MJD_ZERO, JD_ZERO))
        if is_julian and (per_count or 0) > DAY / 10:  # As seconds, it would tick at many kHz.
            unit = Fraction(DAY)
        elif header.start() or header.origin():
            notices.append(f"{name!r} has no unit, and is read as seconds")
            return Fraction(1)
    if unit not in (None, 1):
        spelled = "days" if unit == DAY else ("ms", "µs", "ns")[SECOND_UNITS.index(unit) - 1]
        notices.append(f"{name!r} has no unit, and is read as {spelled}")
    return unit


def _texts(values: NDArray[Any]) -> list[str]:
    return [as_text(value).strip() for value in values.tolist()]


def _from_dates(values: NDArray[Any]) -> Times:
    if values.dtype.kind != "M":
        # numpy would take "12" for a year.
        texts = [t if re.match(r"\d{4}-?\d\d-?\d\d[T ]", t) else "" for t in _texts(values)]
        try:
            with warnings.catch_warnings(action="ignore"):  # It applies a zone, but warns.
                values = np.array(texts, "datetime64[ns]")
        except ValueError:
            return np.array([np.nan if (s := parse_date(t)) is None else float(s) for t in texts])
    seconds = values.astype("datetime64[s]")
    one = np.timedelta64(1, "s")
    times: Times = (seconds - np.datetime64(0, "s")) / one + (values - seconds) / one
    return times
