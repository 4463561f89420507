"""Telling times, pointing and flags from detectors, by their names, units and types."""

import re
from collections.abc import Iterable

from .._common.datasets import Dataset, stated_units

WIDEST_SIDE_ARRAY = 4  # A quaternion.

_TIME = re.compile(
    r"(start|unix|gps|utc|posix|obs|c)?times?(tamps?)?|date|datetime|mjd|jd|utc|unix|epoch"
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
_ANGLE_UNITS = re.compile(r"deg|degrees?|arcmin|arcsec")


def _has(pattern: re.Pattern[str], name: str) -> bool:
    words = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)
    return any(pattern.fullmatch(word.lower()) for word in words)


def is_time(name: str, dataset: Dataset) -> bool:
    if len(dataset.shape) != 1:
        return False
    if dataset.dtype.kind == "M" or " since " in stated_units(dataset.attrs):
        return True
    return name.lower() in ("t", "ts") or (_has(_TIME, name) and not _has(_DATA, name))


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


def is_named_as_data(name: str) -> bool:
    return _has(_DATA, name)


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
