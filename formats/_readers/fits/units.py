"""Reading FITS files: their headers and images. Numbers are listed as stored, before scaling."""

import gzip
import math
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..._common.datasets import Dataset, Group, along, unreadable
from ..._common.detect import is_gzip
from ..._common.disk_array import DiskArray, unpacked
from ..._common.extras import needs_extra
from ..._signal.values import IN_FITS
from .ascii_table import ascii_table
from .axes import Cards, axis_name, time_axis
from .binary_table import binary_table
from .place import FitsPlace
from .rows import Rows, shared_read

BLOCK = 2880
_PIXEL_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_NEVER_INHERITED = re.compile(r"EXT(NAME|VER|LEVEL)|BSCALE|BZERO|BLANK|NAXIS\d*")
_OF_AN_IMAGE = re.compile(r"BUNIT|C(TYPE|UNIT|RPIX|RVAL|DELT)\d+|(CD|PC)\d+_\d+")
# Spellings of one fact: an extension that has any of them inherits none.
_ALTERNATIVES = (re.compile(r"M?JDREF[IF]?|DATEREF"), re.compile(r"TIMEZER[OIF]|TIMEOFFS"))


def open_fits(path: Path, resources: ExitStack) -> tuple[IO[bytes], list[Any]]:
    """The file without any gzip, and astropy's header and data units."""
    with needs_extra("formats", "reading FITS"):
        from astropy.io import fits

    file: IO[bytes] = resources.enter_context(path.open("rb"))
    if is_gzip(path):
        with gzip.open(file) as stream:
            file = unpacked(stream, resources)
    # Reopened read-only, since astropy takes a writable scratch copy as one to update.
    file = resources.enter_context(open(file.fileno(), "rb", closefd=False))  # noqa: SIM115
    with warnings.catch_warnings(action="ignore"):
        opened = fits.open(file, memmap=False, lazy_load_hdus=True, do_not_scale_image_data=True)
        return file, list(_units(resources.enter_context(opened), file))


def list_fits(path: Path, resources: ExitStack) -> list[Group]:
    file, units = open_fits(path, resources)
    from astropy.io import fits

    with warnings.catch_warnings(action="ignore"):
        names, primary = [unit.name for unit in units], _cards(units[0])
        groups, read = [], shared_read()
        for index, unit in enumerate(units):
            name = unit.name if unit.name and names.count(unit.name) == 1 else f"HDU{index}"
            cards = _cards(unit)
            attrs = {**_inherited(primary, cards), **cards}
            if isinstance(unit, fits.BinTableHDU | fits.TableHDU) and not unit.is_image:
                table = ascii_table if isinstance(unit, fits.TableHDU) else binary_table
                rows = Rows(cards, file, unit.fileinfo()["datLoc"], read)
                groups.append(Group(name, table(cards, rows), attrs, usual_time_axis=0))
            elif isinstance(unit, fits.GroupsHDU):
                groups.append(Group("", {name: _random_groups(cards)}, attrs))
            elif unit.is_image:
                groups.append(Group("", _image(name, unit, attrs, file), attrs))
            else:
                fault = f"it is an extension of type {cards.get('XTENSION')!r}, which is not read"
                groups.append(Group("", {name: unreadable(fault, (unit.size,), "V1")}))
    if trailing := _trailing_bytes(file, _end(units[-1])):
        fault = "they follow the last extension, and are not FITS"
        rest = replace(unreadable(fault, (trailing,), "V1"), ancillary=True)
        groups.append(Group("", {"trailing bytes": rest}))
    return groups


def _end(unit: Any) -> int:
    place = unit.fileinfo()
    return int(place["datLoc"] + place["datSpan"])


def _units(opened: Any, file: IO[bytes]) -> Iterator[Any]:
    """astropy only warns of a truncated file, and takes whatever follows the end for a header."""
    size, end = os.fstat(file.fileno()).st_size, 0
    for unit in opened:
        end = _end(unit)
        padding = -unit.size % BLOCK if type(unit).__name__ != "CompImageHDU" else 0
        if end - size > padding:
            raise EOFError(f"its last {end - size} bytes are missing")
        yield unit
        following = os.pread(file.fileno(), 88, end)
        starts_header = following and b"XTENSION".startswith(following[:8])
        if not starts_header and following[80:] != b"BITPIX  ":
            return
    raise EOFError(f"the header at byte {end} is incomplete")


def _trailing_bytes(file: IO[bytes], end: int) -> int:
    """The standard allows special records after the last extension. Blank ones do not count."""
    size = os.fstat(file.fileno()).st_size
    pieces = (os.pread(file.fileno(), 1 << 20, at) for at in range(end, size, 1 << 20))
    return size - end if any(piece.strip(b"\0 \r\n") for piece in pieces) else 0


def _cards(unit: Any) -> Cards:
    from astropy.io.fits import Undefined, VerifyError

    cards = {}
    for card in unit.header.cards:
        try:
            if not isinstance(card.value, Undefined):
                cards[card.keyword] = card.value
        except VerifyError:
            continue
    return cards


def _inherited(primary: Cards, own: Cards) -> Cards:
    """Many writers rely on inheritance without saying INHERIT, so only its denial stops it."""
    if own.get("INHERIT") is False:
        return {}
    barred = [_NEVER_INHERITED, *(keys for keys in _ALTERNATIVES if any(map(keys.fullmatch, own)))]
    if primary.get("NAXIS") and not own.get("INHERIT"):
        barred.append(_OF_AN_IMAGE)
    return {k: v for k, v in primary.items() if not any(keys.fullmatch(k) for keys in barred)}


def _image(name: str, unit: Any, cards: Cards, file: IO[bytes]) -> dict[str, Dataset]:
    if not (shape := unit.shape):
        return {}
    dtype = np.dtype(_PIXEL_TYPES[cards["BITPIX"]])
    numbers = range(len(shape), 0, -1)  # FITS counts from the fastest axis.
    dims = tuple(axis_name(cards.get(f"CTYPE{number}")) for number in numbers)
    disk = DiskArray(file, unit.fileinfo()["datLoc"], shape, dtype)
    image = Dataset(
        shape, dtype, disk.read, {**cards, IN_FITS: True}, dims=dims if any(dims) else ()
    )
    place = FitsPlace("raw", lambda: [(disk.offset, math.prod(shape) * dtype.itemsize)])
    if type(unit).__name__ == "CompImageHDU":
        image, place = _tiled(image, unit), place._replace(kind="tiles")
    image = replace(image, address=place)
    if "time" not in dims:
        return {name: image}
    axis = dims.index("time")
    return {name: image, **time_axis(shape[axis], cards, numbers[axis])}


def _tiled(image: Dataset, unit: Any) -> Dataset:
    # PLIO holds no negative numbers, so CFITSIO gives it unsigned pixels without their shift.
    unshifted = unit.compression_type == "PLIO_1" and image.attrs.get("BZERO") == 1 << 15

    def read(axis: int, start: int, stop: int) -> Any:
        if start == stop or 0 in image.shape:
            return image.read(axis, start, stop)  # No pixels, and so no tile.
        pixels = unit.section[along(axis, start, stop)]
        return pixels ^ np.int16(-1 << 15) if unshifted else pixels

    return replace(image, read=read)


def _random_groups(cards: Cards) -> Dataset:
    cell = [cards[f"NAXIS{number}"] for number in range(cards["NAXIS"], 1, -1)]
    fault = "it holds random groups, which are not read: save them as a binary table"
    return unreadable(fault, (cards.get("GCOUNT", 1), *cell), _PIXEL_TYPES[cards["BITPIX"]])
