"""Reading netCDF 3: the classic, 64-bit offset and CDF-5 formats. netCDF 4 is HDF5.

The header is parsed here, because only its offsets show that a file is truncated: the netCDF
library reads zeros past the end, and scipy lacks CDF-5 and maps the whole file.
"""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from .._common.datasets import Dataset, Group, as_text
from .._common.disk_array import DiskArray

_DIMENSIONS, _VARIABLES, ATTRIBUTES = 10, 11, 12
# By nc_type, with the value that the library leaves where nothing was written. The conventions
# give bytes none, since their whole range is in use.
_TYPES = {
    1: ("i1", None),
    2: ("S1", None),
    3: (">i2", -32767),
    4: (">i4", -2147483647),
    5: (">f4", 9.969209968386869e36),
    6: (">f8", 9.969209968386869e36),
    7: ("u1", None),
    8: (">u2", 65535),
    9: (">u4", 4294967295),
    10: (">i8", -9223372036854775806),
    11: (">u8", 18446744073709551614),
}


@dataclass(frozen=True)
class _Variable:
    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    """A length of 0 marks the record dimension, which comes first."""
    dtype: np.dtype[Any]
    attrs: dict[str, Any]
    begin: int

    @property
    def in_records(self) -> bool:
        return self.shape[:1] == (0,)

    @property
    def size(self) -> int:
        """In bytes: all of it, or its part of one record."""
        return self.dtype.itemsize * math.prod(self.shape[self.in_records :])


def list_netcdf3(path: Path, resources: ExitStack) -> list[Group]:
    file = resources.enter_context(path.open("rb"))
    header = NetcdfHeader(file)
    records = _RecordSection(file, header)
    datasets, attrs = {}, header.attrs
    for variable in map(_with_text, header.variables):
        shape, end = variable.shape, variable.begin + variable.size
        place: tuple[int, ...] = (variable.begin, variable.size)
        read: Callable[[int, int, int], NDArray[Any]]
        if variable.in_records:
            shape, read = (records.count, *shape[1:]), partial(records.read, variable)
            place += (records.count, records.size) if records.count else ()
            end = end + (records.count - 1) * records.size if records.count else 0
        else:
            read = DiskArray(file, variable.begin, shape or (1,), variable.dtype).read
        if end > header.file_size:
            raise EOFError(f"{variable.name!r} needs {end} bytes, and it has {header.file_size}")
        if shape:
            datasets[variable.name] = Dataset(
                shape, variable.dtype, read, variable.attrs, dims=variable.dims, address=place
            )
        else:
            attrs[variable.name] = read(0, 0, 1)[0]
            if "units" in variable.attrs:
                attrs[f"{variable.name}_units"] = variable.attrs["units"]
    notices = []
    if records.uncounted > 0:
        notices.append(
            f"{records.uncounted:,} records follow the {records.count:,} that the header counts, "
            "and are left out: its writer may not have closed the file"
        )
    return [Group("", datasets, attrs, notices=tuple(notices))]


def _with_text(variable: _Variable) -> _Variable:
    """The last dimension of an array of characters runs along each string."""
    if variable.dtype.kind != "S" or variable.shape in ((), (0,)):
        return variable
    text = np.dtype(f"S{variable.shape[-1]}")
    return replace(variable, dims=variable.dims[:-1], shape=variable.shape[:-1], dtype=text)


class NetcdfHeader:
    def __init__(self, file: IO[bytes]) -> None:
        self._file, self.file_size = file, os.fstat(file.fileno()).st_size
        version = self._take(4)[3]
        self.count_bytes, self._offset_bytes = (
            (8 if version == 5 else 4),
            (8 if version > 1 else 4),
        )
        count = self._count()
        # A writer that streams cannot go back to fill in the count, and sets all its bits.
        self.records = None if count == 256**self.count_bytes - 1 else count
        self._dimensions = [(self._name(), self._count()) for _ in self._list(_DIMENSIONS)]
        start, attributes = file.tell(), list(self._attributes())
        self.attrs = {name: value for name, value, _ in attributes}
        # The bytes that hold each global attribute, their whole list, and each variable's offset.
        self.attr_spans = {name: span for name, _, span in attributes}
        self.attrs_span = slice(start, file.tell())
        self.begin_spans: list[slice] = []
        self.variables = [self._variable() for _ in self._list(_VARIABLES)]

    def _variable(self) -> _Variable:
        name = self._name()
        dimensions = [self._dimensions[self._count()] for _ in range(self._count())]
        attrs = {key: value for key, value, _ in self._attributes()}
        dtype, fill = self._type()
        if fill is not None and "_FillValue" not in attrs:
            attrs["default_fill"] = dtype.type(fill)
        self._count()  # Its size, which overflows for a large variable.
        dims, shape = zip(*dimensions, strict=True) if dimensions else ((), ())
        if 0 in shape[1:]:
            raise ValueError(f"{name!r} has the record dimension after another")
        self.begin_spans.append(slice(at := self._file.tell(), at + self._offset_bytes))
        return _Variable(name, dims, shape, dtype, attrs, self._integer(self._offset_bytes))

    def _attributes(self) -> Iterator[tuple[str, Any, slice]]:
        for _ in self._list(ATTRIBUTES):
            start, name, (dtype, _fill) = self._file.tell(), self._name(), self._type()
            content = self._take(self._count() * dtype.itemsize)
            span = slice(start, self._file.tell())
            if dtype.kind == "S":
                yield name, as_text(content.rstrip(b"\0")), span
            else:
                values = np.frombuffer(content, dtype).astype(dtype.newbyteorder("="))
                yield name, values[0] if len(values) == 1 else values, span

    def _list(self, tag: int) -> range:
        found, count = self._integer(4), self._count()
        if found != tag and (found or count):
            raise ValueError("its header is out of order")
        return range(count)

    def _type(self) -> tuple[np.dtype[Any], float | None]:
        if (code := self._integer(4)) not in _TYPES:
            raise ValueError(f"its header has the unknown type {code}")
        return np.dtype(_TYPES[code][0]), _TYPES[code][1]

    def _name(self) -> str:
        return as_text(self._take(self._count()))

    def _count(self) -> int:
        return self._integer(self.count_bytes)

    def _integer(self, size: int) -> int:
        return int.from_bytes(self._take(size), "big")

    def _take(self, size: int) -> bytes:
        if self._file.tell() + _padded(size) > self.file_size:
            raise EOFError("it ends inside its header")
        return self._file.read(_padded(size))[:size]


class _RecordSection:
    """Each record holds one step of every variable that has the unlimited dimension."""

    def __init__(self, file: IO[bytes], header: NetcdfHeader) -> None:
        variables = [variable for variable in header.variables if variable.in_records]
        sizes = [variable.size for variable in variables]
        self._file = file
        self._begin = min((variable.begin for variable in variables), default=header.file_size)
        # A lone record variable is not padded.
        self.size = sizes[0] if len(sizes) == 1 else sum(map(_padded, sizes)) or 1
        whole, rest = divmod(header.file_size - self._begin, self.size)
        self.count = max(whole + (rest > 3), 0) if header.records is None else header.records
        self.uncounted = (
            header.file_size - self._begin - _padded(self.count * self.size)
        ) // self.size
        # The variables share each read. It is limited, but holds a usual chunk of every one.
        self._step = max(max(1 << 26, len(sizes) << 15) // self.size, 1)
        self._load = lru_cache(maxsize=1)(self._bytes)

    def read(self, variable: _Variable, axis: int, start: int, stop: int) -> NDArray[Any]:
        shape = [self.count, *variable.shape[1:]]
        shape[axis] = stop - start
        out = np.empty(shape, variable.dtype)
        if axis:
            for index in range(self.count):
                offset = variable.begin + index * self.size
                part = DiskArray(self._file, offset, variable.shape[1:], variable.dtype)
                out[index] = part.read(axis - 1, start, stop)
            return out
        offset = variable.begin - self._begin
        for first in range(start, stop, self._step):
            records = self._load(first, min(first + self._step, stop))
            values = records[:, offset : offset + variable.size].view(variable.dtype)
            out[first - start :][: len(values)] = values.reshape(-1, *shape[1:])
        return out

    def _bytes(self, start: int, stop: int) -> NDArray[np.uint8]:
        records = np.zeros((stop - start, self.size), np.uint8)
        self._file.seek(self._begin + start * self.size)
        # The last record's padding may be absent.
        if self._file.readinto(records) < records.size - 3:  # type: ignore[attr-defined]
            raise EOFError("the file ends before its data does")
        return records


def _padded(size: int) -> int:
    return size + -size % 4
