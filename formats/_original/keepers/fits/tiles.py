"""Tile-compressed images: a table with a row for each tile, whose bytes lie in its heap.

The table travels, so quantised floats are written again on each tile's own steps and dither.
"""

import gzip
import math
import os
import re
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ...._common.chunks import chunks_of, grid_of
from ...._common.datasets import Dataset
from ...._readers.fits.units import BLOCK
from ...._signal.layout import Layout
from ...skeleton import Extent
from .header import RawHeader

_COMPRESSED, _FALLBACK = "COMPRESSED_DATA", "GZIP_COMPRESSED_DATA"
_COLUMNS = {_COMPRESSED, _FALLBACK, "ZSCALE", "ZZERO", "ZBLANK"}
_FORMS = {"PB": "2>u4", "QB": "2>u8", "D": ">f8", "E": ">f4", "J": ">i4"}
_ALGORITHMS = ("RICE_1", "RICE_ONE", "GZIP_1", "GZIP_2", "HCOMPRESS_1", "NOCOMPRESS")
# Quantised numbers below the least are reserved. One of them stands for an exact zero.
_ZERO, _LEAST, _MOST = -2147483646, -2147483637, 2147483647
_RANDOMS = 10000


class Tiles:
    """Raises ValueError for an image that cannot be written again."""

    def __init__(self, file: IO[bytes], header: RawHeader, data: int) -> None:
        self._file, self._header, self._data = file, header, data
        self._cards = cards = header.values
        self._algorithm = cards["ZCMPTYPE"]
        numbers = [key[5:] for key in cards if re.fullmatch(r"ZNAME\d+", key)]
        self._settings = {cards[f"ZNAME{n}"].upper(): cards[f"ZVAL{n}"] for n in numbers}
        columns = [
            (cards[f"TTYPE{n}"], _FORMS.get(re.sub(r"^1|\(.*", "", cards[f"TFORM{n}"].strip())))
            for n in range(1, cards["TFIELDS"] + 1)
        ]
        is_known = all(name in _COLUMNS and form for name, form in columns)
        if not is_known or self._algorithm not in _ALGORITHMS or self._settings.get("SCALE"):
            raise ValueError("its tiles are of a kind that is not written")
        axes = range(cards["ZNAXIS"], 0, -1)
        self._shape = [cards[f"ZNAXIS{n}"] for n in axes]
        self._tile = [cards.get(f"ZTILE{n}", cards["ZNAXIS1"] if n == 1 else 1) for n in axes]
        self._grid = grid_of(self._shape, self._tile)
        size = cards["NAXIS1"] * cards["NAXIS2"]
        self._table = np.frombuffer(self._read(data, size), columns).reshape(self._grid)
        self._names = [name for name, _ in columns]
        start = cards.get("THEAP", size)
        self.heap = Extent(data + start, size + cards["PCOUNT"] - start)

    def _read(self, offset: int, size: int) -> bytes:
        return os.pread(self._file.fileno(), size, offset)

    def quanta(self, layout: Layout) -> NDArray[np.float64]:
        """For each detector: the rms over time of its tiles' steps."""
        if "ZSCALE" not in self._names:
            return np.zeros(1)
        in_time = tuple(set(range(len(self._shape))) - set(layout.detector_axes))
        squares = np.mean(self._table["ZSCALE"].astype(np.float64) ** 2, in_time)
        tiles = [np.arange(self._shape[axis]) // self._tile[axis] for axis in layout.detector_axes]
        return np.ravel(np.sqrt(squares[np.ix_(*tiles)]))

    def gives_back(self, image: Dataset) -> bool:
        """Whether the image's own pixels make the tiles that the file has."""
        for place, pixels in chunks_of(image, self._tile):
            column = self._column(place)
            size, offset = self._table[place][column].tolist()
            stored = self._read(self.heap.offset + offset, size)
            if self._content(place, pixels) != (
                gzip.decompress(stored) if self._is_gzipped(column) else stored
            ):
                return False
        return True

    def rewritten(self, image: Dataset, folder: Path) -> Iterator[bytes]:
        """The unit's data with these pixels. The header is brought up to date at the end."""
        offsets, sizes = np.zeros((2, *self._grid), np.int64)
        table = self._table.copy()
        with tempfile.TemporaryFile(dir=folder) as scratch:
            for place, pixels in chunks_of(image, self._tile):
                content = self._content(place, pixels)
                if self._is_gzipped(self._column(place)):
                    content = gzip.compress(content, 6, mtime=0)
                offsets[place], sizes[place] = scratch.tell(), scratch.write(content)
            pointers = np.stack([sizes, sizes.cumsum().reshape(self._grid) - sizes], axis=-1)
            for column in {_COMPRESSED, _FALLBACK}.intersection(self._names):
                is_used = self._table[column][..., 0] > 0
                table[column][is_used] = pointers[is_used]
                key = f"TFORM{self._names.index(column) + 1}"
                longest = f"({sizes[is_used].max(initial=0)})"
                self._header.update(key, re.sub(r"\(\d+\)", longest, self._cards[key]))
            gap = self._read(
                self._data + table.nbytes, self.heap.offset - self._data - table.nbytes
            )
            yield table.tobytes() + gap
            for offset, size in zip(offsets.flat, sizes.flat, strict=True):
                scratch.seek(offset)
                yield scratch.read(size)
        count = len(gap) + int(sizes.sum())
        self._header.update("PCOUNT", count)
        yield bytes(-(table.nbytes + count) % BLOCK)

    def _column(self, place: tuple[int, ...]) -> str:
        """A tile of floats that could not be quantised is kept exactly, in a column of its own."""
        return _COMPRESSED if self._table[place][_COMPRESSED][0] else _FALLBACK

    def _is_gzipped(self, column: str) -> bool:
        return column == _FALLBACK or self._algorithm.startswith("GZIP")

    def _content(self, place: tuple[int, ...], pixels: NDArray[Any]) -> bytes:
        """A tile's bytes, before any gzip."""
        # astropy's public interface would choose new steps, and hold the whole image.
        from astropy.io.fits.hdu.compressed._codecs import HCompress1, Rice1

        algorithm = self._algorithm if self._column(place) == _COMPRESSED else "GZIP_1"
        if "ZSCALE" in self._names and self._column(place) == _COMPRESSED:
            pixels = self._quantised(place, pixels)
        pixels = np.ascontiguousarray(pixels, pixels.dtype.newbyteorder(">"))
        if algorithm.startswith("RICE"):
            block, width = self._settings.get("BLOCKSIZE", 32), self._settings.get("BYTEPIX", 4)
            if width not in (1, 2, 4) or block not in (16, 32) or pixels.dtype.kind == "f":
                raise ValueError("its Rice settings are not the standard's")
            return bytes(Rice1(blocksize=block, bytepix=width, tilesize=pixels.size).encode(pixels))
        if algorithm == "HCOMPRESS_1":
            nx, ny = pixels.squeeze().shape
            return bytes(HCompress1(scale=0, smooth=False, bytepix=8, nx=nx, ny=ny).encode(pixels))
        if algorithm == "GZIP_2":
            return pixels.reshape(-1, 1).view(np.uint8).T.tobytes()
        return pixels.tobytes()

    def _quantised(self, place: tuple[int, ...], pixels: NDArray[Any]) -> NDArray[np.int32]:
        row, method = self._table[place], self._cards.get("ZQUANTIZ", "")
        steps = (pixels.astype(np.float64) - row["ZZERO"]) / row["ZSCALE"]
        if method.startswith("SUBTRACTIVE_DITHER"):
            seed = int(np.ravel_multi_index(place, self._grid)) + self._cards.get("ZDITHER0", 0)
            steps += _dither(seed - 1, pixels.size).reshape(pixels.shape) - 0.5
        steps = np.nan_to_num(np.rint(steps))
        numbers: NDArray[np.int32] = steps.clip(_LEAST, _MOST).astype(np.int32)
        if method == "SUBTRACTIVE_DITHER_2":
            numbers[pixels == 0] = _ZERO
        if (is_null := np.isnan(pixels)).any():
            numbers[is_null] = row["ZBLANK"] if "ZBLANK" in self._names else self._cards["ZBLANK"]
        return numbers


@cache
def _randoms() -> NDArray[np.float32]:
    """The standard's sequence, from Park and Miller's generator."""
    modulus = (1 << 31) - 1
    return np.array([pow(16807, n + 1, modulus) / modulus for n in range(_RANDOMS)], np.float32)


def _dither(seed: int, count: int) -> NDArray[np.float64]:
    """Each pass through the sequence starts at one of its first 500 numbers."""
    randoms, passes = _randoms(), math.ceil(count / (_RANDOMS - 500))
    starts = (int(randoms[(seed + n) % _RANDOMS] * np.float32(500)) for n in range(passes))
    return np.concatenate([randoms[start:][:count] for start in starts], dtype=np.float64)[:count]
