"""What a file's stored numbers mean: scaling, sign and missing values, by CF's or FITS's rules."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...codec import InputError
from .._common.datasets import Dataset, as_text, find_attr, unreadable
from .._common.precision import beyond_doubles
from .packing import Packing, limits

IN_FITS = "in_fits"
"""The attribute by which a reader says that FITS's keywords hold. A header that was copied into
another format describes numbers that have been scaled already."""

# FITS stores int8 and the unsigned types with a zero point: (stored type, zero) -> the true type.
_SHIFTED_TYPES = {
    ("uint8", -128): "int8",
    **{(f"int{bits}", 1 << bits - 1): f"uint{bits}" for bits in (16, 32, 64)},
}
_SCAN_VALUES = 1 << 21  # Read at once in a search for missing samples: a round number.


def physical(stored: Dataset) -> Dataset:
    """The values that `stored` stands for. Integers that may have missing samples are read once."""
    try:
        packing, notices = _interpret(stored)
    except InputError as error:
        refused = unreadable(str(error), stored.shape, stored.dtype)
        return replace(stored, read=refused.read, fault=refused.fault)
    notices = (*stored.notices, *notices)
    if packing is None:
        return replace(stored, notices=notices) if notices else stored
    return replace(
        stored,
        dtype=np.dtype(packing.dtype),
        read=lambda *where: packing.unpack(stored.read(*where)),
        notices=notices,
    )


def packing_of(stored: Dataset) -> Packing | None:
    """None if the stored numbers are the values. Raises InputError for senseless attributes."""
    return _interpret(stored)[0]


def _interpret(stored: Dataset) -> tuple[Packing | None, tuple[str, ...]]:
    if stored.fault or stored.dtype.kind not in "iufc":
        return None, ()
    packing, notices = (_fits if stored.attrs.get(IN_FITS) else _cf)(stored)
    name = stored.dtype.name
    return None if packing == Packing(name, name, name) else packing, notices


def _fits(stored: Dataset) -> tuple[Packing, tuple[str, ...]]:
    attrs, name = stored.attrs, stored.dtype.name
    image = "TFORM" not in attrs
    keys = ("BSCALE", "BZERO", "BLANK") if image else ("TSCAL", "TZERO", "TNULL")
    scale, zero = _scaling(*((key, attrs.get(key)) for key in keys[:2]))
    null = _numbers(attrs.get(keys[2])) if stored.dtype.kind in "iu" else []
    packing = Packing(name, name, name, scale, zero, _markers(null, stored.dtype, stored.dtype))
    if scale == 1 and (shifted := _SHIFTED_TYPES.get((name, zero))):  # type: ignore[arg-type]
        packing = replace(packing, dtype=shifted, offset=int(zero))
    elif (scale, zero) != (1, 0):
        return _floating(packing, narrow=image), ()
    if not packing.missing:
        return packing, ()
    if stored.dtype.itemsize < 8 and not (image and zero):
        return _floating(packing, narrow=image), ()
    return _integers_if_whole(stored, packing)


def _cf(stored: Dataset) -> tuple[Packing, tuple[str, ...]]:
    attrs, dtype = stored.attrs, stored.dtype
    factors = [
        (key, find_attr(attrs, key.replace("_", ""))) for key in ("scale_factor", "add_offset")
    ]
    scale, offset = _scaling(*factors)
    scaled = (scale, offset) != (1, 0)
    meant = dtype
    sign = {"true": "u", "false": "i"}.get(as_text(find_attr(attrs, "unsigned")).lower())
    if sign and dtype.kind in "iu":
        meant = np.dtype(f"{sign}{dtype.itemsize}")
    packing = Packing(dtype.name, meant.name, meant.name, scale, offset)
    notices: tuple[str, ...] = ()
    if dtype.kind != "c":
        # A plain "fill_value" is often 0, and no marker. Beside scaling, it is meant as CF's.
        fill = find_attr(attrs, "fillvalue") if scaled else attrs.get("_FillValue")
        if fill is None and dtype.itemsize > 1:  # netCDF assumes no default for bytes.
            fill = attrs.get("default_fill")
        markers = _numbers(fill) + _numbers(attrs.get("missing_value"))
        packing = _with_range(replace(packing, missing=_markers(markers, dtype, meant)), attrs)
    if (packing.valid_min, packing.valid_max) != (None, None):
        notices = ("samples outside the valid range that the file states are read as NaN",)
    if scaled:
        return _floating(packing, narrow=False), notices
    if dtype.kind in "iu" and (packing.missing or notices):
        return _integers_if_whole(stored, packing)
    return packing, notices


def _numbers(value: Any) -> list[float]:
    """An attribute's numbers, with integers kept exact. It has none if it is not numeric."""
    try:
        items = np.ravel(value).tolist()
        return [item if isinstance(item, int) else float(item) for item in items]
    except (TypeError, ValueError):
        return []


def _scaling(scale: tuple[str, Any], offset: tuple[str, Any]) -> tuple[float, float]:
    """Each is given as its attribute's name and value."""
    found = []
    for (key, value), default in ((scale, 1), (offset, 0)):
        numbers = [default] if value is None else _numbers(value)
        if len(numbers) != 1 or not math.isfinite(numbers[0]) or (default and not numbers[0]):
            shown = f"{len(numbers)} numbers" if len(numbers) > 1 else repr(as_text(value))
            raise InputError(
                f"its {key} is {shown}, so its values are unknown: set that to one finite"
                f"{', non-zero' if default else ''} number, or remove it"
            )
        found.append(numbers[0])
    return found[0], found[1]


def _as_meant(number: float, stored: np.dtype[Any], meant: np.dtype[Any]) -> float:
    """An attribute's number in the data's type, whether it is written with or without sign."""
    if meant.kind == "f":
        with np.errstate(over="ignore"):
            return float(meant.type(number))
    low, high = limits(stored)
    whole = low <= number <= high and number == int(number)
    return int(np.array(int(number), stored).astype(meant)) if whole else number


def _markers(
    numbers: list[float], stored: np.dtype[Any], meant: np.dtype[Any]
) -> tuple[float, ...]:
    """Without those that no sample can equal."""
    low, high = limits(meant)
    markers = [_as_meant(number, stored, meant) for number in numbers]
    markers = [marker for marker in markers if low <= marker <= high]
    if meant.kind != "f":
        markers = [int(marker) for marker in markers if marker == int(marker)]
    return tuple(dict.fromkeys(markers))


def _with_range(packing: Packing, attrs: Mapping[str, Any]) -> Packing:
    stored, meant = np.dtype(packing.stored), np.dtype(packing.meant)
    stated: list[Any] = [attrs.get("valid_min"), attrs.get("valid_max")]
    if len(_numbers(attrs.get("valid_range"))) == 2:
        stated = list(np.ravel(attrs["valid_range"]))
    low, high = limits(meant)
    for side, bound in zip((-1, 1), stated, strict=True):
        if len(numbers := _numbers(bound)) != 1 or not math.isfinite(number := numbers[0]):
            continue
        if (packing.scale, packing.offset) != (1, 0) and _is_unpacked(bound, stored, attrs):
            # The bound was rounded to its own type, and must not shut out the last valid count.
            number += side * float(np.spacing(np.abs(np.ravel(bound)[0])))
            number = (number - packing.offset) / packing.scale
            side = side if packing.scale > 0 else -side
            number = _as_meant(number, meant, meant)
        else:
            number = _as_meant(number, stored, meant)
        if side < 0:
            low = max(low, number if meant.kind == "f" else math.ceil(number))
        else:
            high = min(high, number if meant.kind == "f" else math.floor(number))
    if low > high:
        raise InputError("its valid range is empty: correct valid_range, valid_min or valid_max")
    widest = limits(meant)
    return replace(
        packing,
        valid_min=None if low == widest[0] else low,
        valid_max=None if high == widest[1] else high,
    )


def _is_unpacked(bound: Any, stored: np.dtype[Any], attrs: Mapping[str, Any]) -> bool:
    """netCDF's rule: a bound is in unpacked units if it has their type, and that is the wider."""
    value = np.ravel(bound)[0]
    if value.dtype.kind != "f" or (stored.kind == "f" and value.itemsize <= stored.itemsize):
        return False
    types = [np.asarray(attrs[key]).dtype for key in ("scale_factor", "add_offset") if key in attrs]
    return value.dtype in types or (stored.kind != "f" and not float(value).is_integer())


def _floating(packing: Packing, *, narrow: bool) -> Packing:
    """With values in double precision, or with `narrow` in single if that holds every one."""
    meant = np.dtype(packing.meant)
    if narrow and meant.kind in "iu" and meant.itemsize <= 2:
        low, high = limits(meant)
        every = np.arange(low, high + 1, dtype=np.float64) * packing.scale + packing.offset
        with np.errstate(over="ignore"):
            if np.array_equal(every.astype(np.float32), every):
                return replace(packing, dtype="float32")
    return replace(packing, dtype=np.result_type(meant, np.float64).name)


def _integers_if_whole(stored: Dataset, packing: Packing) -> tuple[Packing, tuple[str, ...]]:
    """Integers have no NaN, so they become floats, but only if a sample is missing."""
    wide = stored.dtype.itemsize == 8
    gaps, exact = False, True
    try:
        for piece in _pieces(stored):
            missing = packing.is_missing(piece)
            gaps = gaps or bool(missing.any())
            if wide:
                exact = exact and not beyond_doubles(packing.unpack(piece)[~missing]).any()
            if gaps and not (wide and exact):
                break
    except Exception:
        gaps = True  # Damage is reported by the next read, and only if this dataset is used.
    if not gaps:
        return packing, ()
    # A shifted count passes through a number near 2**63, which no float holds.
    if not exact or (wide and packing.offset):
        return _with_markers_kept(packing)
    floats = _floating(packing, narrow=True)
    return floats, (f"missing samples are read as NaN, which makes {packing.dtype} {floats.dtype}",)


def _with_markers_kept(packing: Packing) -> tuple[Packing, tuple[str, ...]]:
    marks = [str(marker) for marker in packing.unpack(np.array(packing.missing, packing.meant))]
    if (packing.valid_min, packing.valid_max) != (None, None):
        marks.append("a number outside the file's valid range")
    notice = (
        f"{' or '.join(marks)} marks a missing sample, and stays a number, since 64-bit integers "
        "have no NaN: a detector's markers are sure to survive only with --lossless"
    )
    return replace(packing, missing=(), valid_min=None, valid_max=None), (notice,)


def _pieces(stored: Dataset) -> Iterator[NDArray[Any]]:
    if not stored.shape or not (size := math.prod(stored.shape)):
        return
    length = max(stored.shape)
    step = max(1, _SCAN_VALUES * length // size)
    for start in range(0, length, step):
        yield stored.read(stored.shape.index(length), start, min(start + step, length))
