"""Where a FITS file keeps each array, and its headers and checksums once they have changed."""

import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, nullcontext
from pathlib import Path
from typing import IO

import numpy as np

from ...._common.datasets import Dataset
from ...._common.extras import needs_extra
from ...._readers.fits.place import FitsPlace
from ...._readers.fits.units import open_fits
from ...._signal.beside import Member
from ...skeleton import Extent, merged
from ..base import ONLY_FILE, Assembly, Keeper, Pieces, Source, Storage, move_or_gzip
from .header import RawHeader, add_words
from .text import text_storage, write_text
from .tiles import Tiles

_BYTES_AT_ONCE = 1 << 22  # A round number that bounds memory.
_Unit = tuple[int, int, int]
"""Where a header starts, where its data start, and where their padding ends."""


def _take_apart(path: Path, members: Sequence[Member], resources: ExitStack) -> Pieces:
    file, opened = open_fits(path, resources)
    size = os.fstat(file.fileno()).st_size
    units = [
        (at["hdrLoc"], at["datLoc"], min(at["datLoc"] + at["datSpan"], size))
        for at in (unit.fileinfo() for unit in opened)
    ]
    storages = [_storage(file, units, member.dataset) for member in members]
    starts = [storage.extents[0].offset for storage in storages if storage]
    changed = np.union1d([0], np.searchsorted([unit[0] for unit in units], starts) - 1)
    about = {"units": [units[int(index)] for index in changed]}
    return Pieces([Source(ONLY_FILE, size, lambda: nullcontext(file))], storages, about)


def _storage(file: IO[bytes], units: list[_Unit], dataset: Dataset) -> Storage | None:
    place: FitsPlace | None = dataset.address
    if place is None:
        return None
    extents = [Extent(*run) for run in place.extents()]
    if place.kind == "tiles":
        start, data, _ = next(unit for unit in units if unit[1] == extents[0].offset)
        return _tile_storage(file, start, data, dataset)
    if place.kind == "text":
        return text_storage(file, dataset, extents[0])
    return Storage(ONLY_FILE, extents) if place.kind == "raw" else _heap_storage(extents)


def _tile_storage(file: IO[bytes], start: int, data: int, image: Dataset) -> Storage | None:
    try:
        tiles = Tiles(file, RawHeader(file, start, data), data)
        if tiles.gives_back(image):
            return Storage(ONLY_FILE, [tiles.heap], {"tiles": data}, quanta=tiles.quanta)
    except (ValueError, KeyError, ImportError):
        pass
    return None


def _heap_storage(rows: list[Extent]) -> Storage | None:
    """Writers lay a heap out by column or by row. Either puts rows of one length evenly."""
    offsets, sizes = np.array([row[:2] for row in rows]).T
    order = np.argsort(offsets)
    if np.any(np.diff(offsets[order]) < sizes[order][:-1]):  # Rows share their bytes.
        return None
    steps = np.diff(offsets)
    if np.array_equal(steps, sizes[:-1]):
        return Storage(ONLY_FILE, merged(rows))
    if np.all(steps == steps[0]) and steps[0] > 0 and np.all(sizes == sizes[0]):
        return Storage(ONLY_FILE, [rows[0]._replace(count=len(rows), stride=int(steps[0]))])
    return Storage(ONLY_FILE, rows, {"rows": [row[:2] for row in rows]})


def _write_rows(file: IO[bytes], rows: list[list[int]], column: Dataset) -> None:
    step, start = column.dtype.itemsize * int(np.prod(column.shape[1:])), 0
    for offset, size in rows:
        os.pwrite(file.fileno(), column.read(0, start, start + size // step).tobytes(), offset)
        start += size // step


def _put_together(assembly: Assembly, output: Path) -> None:
    path, images = assembly.folder / ONLY_FILE, {}
    with path.open("r+b") as file:
        for address, dataset in assembly.arrays:
            if "tiles" in address:
                images[address["tiles"]] = dataset
            elif "text" in address:
                write_text(file, address, dataset)
            else:
                _write_rows(file, address["rows"], dataset)
    if assembly.mark or images:
        with needs_extra("formats", "restoring FITS"):
            import astropy  # noqa: F401
        old, path = path, assembly.folder / "changed"
        with old.open("rb") as file, path.open("x+b") as new, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of cards that break the standard.
            _rewrite(file, new, assembly, images)
        old.unlink()
    move_or_gzip(path, output)


def _rewrite(
    file: IO[bytes], new: IO[bytes], assembly: Assembly, images: dict[int, Dataset]
) -> None:
    copied = 0
    for start, data, end in assembly.about["units"]:
        new.writelines(_pieces(file, copied, start))
        header, content = RawHeader(file, start, data), _pieces(file, data, end)
        if assembly.mark and not start:
            header.add_mark(assembly.mark)
        if data in images:
            content = Tiles(file, header, data).rewritten(images[data], assembly.folder)
            if assembly.mark:  # These are sums of the pixels that the image had.
                header.blank("ZHECKSUM")
                header.blank("ZDATASUM")
        _write_unit(new, header, content)
        copied = end
    new.writelines(_pieces(file, copied, os.fstat(file.fileno()).st_size))


def _write_unit(file: IO[bytes], header: RawHeader, content: Iterable[bytes]) -> None:
    start = file.tell()
    data = start + file.write(bytes(header))
    file.writelines(content)
    end, total = file.tell(), 0
    if "CHECKSUM" in header.values or "DATASUM" in header.values:
        for piece in _pieces(file, data, end):
            total = add_words(total, piece)
        header.update_checksums(total)
    file.seek(start)
    file.write(bytes(header))
    file.seek(end)


def _pieces(file: IO[bytes], start: int, stop: int) -> Iterator[bytes]:
    file.seek(start)
    while start < stop and (piece := file.read(min(_BYTES_AT_ONCE, stop - start))):
        start += len(piece)
        yield piece


FITS = Keeper(_take_apart, _put_together, (".fits", ".fit", ".gz"))
