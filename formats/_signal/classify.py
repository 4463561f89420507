"""Telling times, pointing and flags from detectors, by their names, units and types."""

import re
from collections.abc import Iterable

from .._common.datasets import Dataset, stated_units
from .clock.epochs import SCALES, scale_name, seconds_in, split_units
from .clock.time_keywords import TimeKeywords

WIDEST_SIDE_ARRAY = 4  # A quaternion.

_TIME = re.compile(
    r"(start|unix|gps|utc|posix|obs|c)?times?(tamps?)?|date|datetime|mjd|jd|utc|unix|epoch"
    r"|tstamps?|(sys|host|cpu|pc|sample|frame|packet)time"
)
_SHORT_TIME = re.compile(r"ts?|t_(s|sec|ms|us|ns)|ut|secs|seconds|elapsed|tv_sec")
# Beside a word for time, these make it a length of time, or one that no clock shows.
_DURATION = re.compile(
    r"exp|expos|exposures?|int|integ|integration|dur|duration|dead|live|dwell|delta|del|diff|step"
    r"|interval|period|const|constants?|tau|delay|lag|err|error|res|resolution|sidereal|lst"
)
_FLAG = re.compile(r"\w*(flags?|flg|masks?)|quality|valid|cuts?|status|weights?")
_POINTING = re.compile(
    r"az|el|alt|ra|dec|azel|radec|azimuth|elevation|altitude|declination|raj|decj|g?lon|g?lat"
    r"|longitude|latitude|theta|phi|psi|lst|ang|angles?|quats?|quaternions?|pointing|boresight"
    r"|hwp|encoder|position|velocity|pps|framenr|counter|index|ticks|obt|clock|sync"
    r"|weather|breaks"
)
# "time_ordered_data" and "lat_tod" are detector data in spite of their first words.
_DATA = re.compile(r"data|tods?|signals?|(time)?streams?|series|bolos?|dets?|kids?|tes")
# "hk_data" and "thermometers/data" are not detector data in spite of their last words. A mere
# "temp" is no sign: antenna temperatures are detector data.
_SENSOR = re.compile(r"hk|housekeeping|therm(o|ometers?|ometry)?|t?bath|fridge|aux")
_ANGLE_UNITS = re.compile(r"deg|degrees?|arcmin|arcsec")


def words(name: str) -> list[str]:
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)]


def _has(pattern: re.Pattern[str], name: str) -> bool:
    return any(map(pattern.fullmatch, words(name)))


def has_time_name(name: str) -> bool:
    name = name.rpartition("/")[2]
    if _SHORT_TIME.fullmatch(name.lower()) or name.endswith((".jd1", ".jd2")):
        return True
    return _has(_TIME, name) and not _has(_DATA, name) and not _has(_DURATION, name)


def is_time(name: str, dataset: Dataset) -> bool:
    """Whether its name or attributes make it times. FITS may split each into two doubles."""
    if len(dataset.shape) != 1 and dataset.shape[1:] != (2,):
        return False
    own = TimeKeywords(dataset.attrs)
    if scale_name(own.text("tctyp")) in (*SCALES, "TIME", "MJD", "JD"):
        return True
    if len(dataset.shape) != 1:
        return False
    units = stated_units(dataset.attrs)
    unit, epoch = split_units(units)
    is_axis = dataset.dims == (name.rpartition("/")[2],) and not _has(_DURATION, name)
    return (
        dataset.dtype.kind == "M"
        or " since " in units
        or (seconds_in(unit) is not None and (bool(epoch) or is_axis))
        or own.text("axis") == "T"
        or own.text("standardname") == "time"
        or has_time_name(name)
    )


def is_housekeeping(name: str, dataset: Dataset) -> bool:
    if (
        dataset.ancillary
        or dataset.dtype.kind == "b"
        or _has(_FLAG, name)
        or is_time(name, dataset)
    ):
        return True
    if _has(_DATA, name):
        return False
    if len(dataset.shape) == 1 and _ANGLE_UNITS.fullmatch(stated_units(dataset.attrs).lower()):
        return True
    return _has(_TIME, name) or _has(_POINTING, name) or name.lower() == "pa"


def is_named_as_data(path: str) -> bool:
    return _has(_DATA, path.rpartition("/")[2]) and not is_named_as_sensor(path)


def is_named_as_sensor(path: str) -> bool:
    return _has(_SENSOR, path)


def housekeeping_rows(names: Iterable[str]) -> tuple[str, ...]:
    """Only a whole name counts here: a detector may well be called "el_01"."""
    patterns = (_TIME, _FLAG, _POINTING)
    return tuple(name for name in names if any(p.fullmatch(name.lower()) for p in patterns))


def is_never_quantised(name: str, dataset: Dataset) -> bool:
    """Whether this is housekeeping even when --signal names it.

    A pointing name alone does not rule out a wide array: "theta" may be resonators' phases.
    """
    if len(dataset.shape) == 2 and min(dataset.shape) > WIDEST_SIDE_ARRAY:
        return dataset.ancillary or dataset.dtype.kind == "b" or _has(_FLAG, name)
    return is_housekeeping(name, dataset)
