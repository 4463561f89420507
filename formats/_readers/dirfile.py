"""Reading dirfiles. Fields that share a number of samples per frame form one group."""

import os
from codecs import BOM_UTF8, BOM_UTF16_BE, BOM_UTF16_LE
from collections import defaultdict
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...codec import FormatError
from .._common.datasets import Dataset, Group, as_text
from .._common.extras import needs_extra
from .._common.messages import quote_names
from .._common.times import TimeConverter, Times, rate_of, time_converter
from .._signal.classify import is_time

# Each field is a file, and a large array has more of them than a process may hold open. This is
# well under the usual limit of 1,024.
_OPEN_FILES = 200


def list_dirfile(path: Path, resources: ExitStack) -> list[Group]:
    with needs_extra("formats", "reading a dirfile"):
        import pygetdata

    _check_plain_text(path / "format")
    try:
        dirfile = pygetdata.dirfile(os.fsencode(path), pygetdata.RDONLY)
    except pygetdata.DirfileError as error:
        raise FormatError(
            f"GetData cannot open {path} ({as_text(error.args[0])}): correct it"
        ) from error
    resources.callback(dirfile.discard)
    dirfile.open_limit = _OPEN_FILES
    attrs = {as_text(name): value for name, value in dirfile.constants(pygetdata.FLOAT64)}
    attrs |= {as_text(name): value for name, value in dirfile.strings()}
    by_speed = defaultdict(list)
    for field in dirfile.vector_list():
        if as_text(field) != "INDEX":
            by_speed[dirfile.spf(field)].append(field)
    # Before a field's beginning, GetData makes up zeros or NaN.
    first = min((dirfile.bof(f) // spf for spf in by_speed for f in by_speed[spf]), default=0)
    groups = {spf: _group(dirfile, by_speed[spf], spf, first * spf, attrs) for spf in by_speed}
    return [_with_slower_clock(spf, groups) for spf in groups]


def _check_plain_text(path: Path) -> None:
    """Name faults of encoding, which GetData reports as bad syntax or as no fields at all."""
    with path.open("rb") as file:
        head = file.read(4096)
    if not head:
        raise FormatError(f"{path} is empty (0 bytes): fetch or write it again")
    if head.startswith((BOM_UTF8, BOM_UTF16_LE, BOM_UTF16_BE)):
        raise FormatError(f"{path} has a byte-order mark: save it as UTF-8 without one")
    if b"\r" in head and b"\n" not in head:
        raise FormatError(f"{path} ends its lines with CR alone: save it with Unix line ends")


def _group(
    dirfile: Any, fields: list[bytes], spf: int, origin: int, attrs: dict[str, Any]
) -> Group:
    ends = {field: max(dirfile.eof(field) - origin, 0) for field in fields}
    length, longest = min(ends.values()), max(ends.values())
    notices: tuple[str, ...] = ()
    if longest > length:
        shortest = as_text(min(ends, key=ends.__getitem__))
        uneven = f"field {shortest!r} has {length} samples and others have {longest}"
        # While a dirfile is being written, its fields may be up to a frame apart.
        if longest > length + spf:
            raise EOFError(uneven)
        notices = (f"{uneven}, so all are read to {length}",)
    if late := [as_text(field) for field in fields if dirfile.bof(field) > origin]:
        notices += (f"{quote_names(late)} begins late, and is zero or NaN until then",)
    datasets = {}
    for field in fields:
        about = {as_text(name): value for name, value in dirfile.mstrings(field)}
        dtype = np.dtype(dirfile.native_type_name(field).lower())
        read = partial(_read, dirfile, field, dtype, origin)
        datasets[as_text(field)] = Dataset((length,), dtype, read, about)
    return Group("", datasets, attrs, notices=notices)


def _read(
    dirfile: Any, field: bytes, dtype: np.dtype[Any], origin: int, axis: int, start: int, stop: int
) -> NDArray[Any]:
    if start == stop:  # To GetData, zero samples means all of them.
        return np.empty(0, dtype)
    values = np.asarray(
        dirfile.getdata(field, first_sample=origin + start, num_samples=stop - start)
    )
    if len(values) != stop - start:
        raise EOFError(f"field {as_text(field)!r} ends early")
    return values


def _with_slower_clock(spf: int, groups: dict[int, Group]) -> Group:
    """A clock is often written once a frame. The samples between its ticks are evenly spaced."""
    group = groups[spf]
    if any(is_time(*item) for item in group.datasets.items()):
        return group
    [length] = next(iter(group.datasets.values())).shape
    for slow in (slow for slow in sorted(groups, reverse=True) if spf % slow == 0):
        for name, clock in groups[slow].datasets.items():
            if not is_time(name, clock) or clock.shape[0] * spf < length * slow:
                continue
            convert = time_converter(name, clock, group.attrs, None)
            if convert and (rate := rate_of(convert(clock.head()))):
                read = partial(_interpolated, clock, convert, spf // slow, rate)
                times = Dataset((length,), np.dtype(np.float64), read, {"units": "s"})
                return Group(
                    "", {name: times, **group.datasets}, group.attrs, notices=group.notices
                )
    return group


def _interpolated(
    clock: Dataset,
    convert: TimeConverter,
    ratio: int,
    rate: float,
    _: int,
    start: int,
    stop: int,
) -> Times:
    ticks = convert(clock.read(0, start // ratio, -(-stop // ratio)))
    times = np.add.outer(ticks, np.arange(ratio) / (ratio * rate)).ravel()
    return times[start % ratio :][: stop - start]
