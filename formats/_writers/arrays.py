"""Writing .npy, .npz and HDF5 files: `data`, and arrays of one value a sample beside it.

`ArrayWriter` decides which arrays there are and fills them. A `Sink` stores them in one format.
"""

import math
import os
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any, Protocol

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from ...codec import Block, InputError, Stream
from .._common.disk_array import DiskArray
from .._common.extras import needs_extra
from .._common.gaps import SAME_RATE, Timeline
from .._common.messages import quote_names
from .._common.shapes import DetectorShape, detector_units

_RESERVED = (
    *("data", "rate", "names", "units", "detector_units"),
    *("start", "time", "position", "breaks"),
)
_REMEDY = "select one stretch with --start and --stop or --samples, or write a .g3 file"


class Sink(Protocol):
    def create(self, name: str, shape: tuple[int, ...], dtype: np.dtype[Any], units: str) -> Any:
        """An array that is then filled by assigning to slices."""

    def put(self, name: str, value: NDArray[Any]) -> None: ...

    def drop(self, name: str) -> None: ...


class ArrayWriter:
    """Streams that follow one another, as one table. What one of them lacks is NaN there."""

    def __init__(
        self, streams: list[Stream], names: Sequence[str], shape: DetectorShape, samples: int
    ) -> None:
        self._streams, self._names, self._shape, self._samples = streams, names, shape, samples
        self._first = first = streams[0]
        self._units = _units(streams, names)
        rates = sorted({stream.rate for stream in streams if stream.rate})
        if rates and not math.isclose(rates[0], rates[-1], rel_tol=SAME_RATE):
            raise InputError(f"the rate changes ({rates[0]:g} and {rates[-1]:g} Hz): {_REMEDY}")
        self._rate = first.rate or next(iter(rates), math.nan)
        # Whether some detectors are absent for a time.
        self._ragged = any(stream.detectors < len(names) for stream in streams)
        self._origin = 0  # The position of the first sample written.
        self._named = any(stream.names for stream in streams)
        if len({stream.detectors for stream in streams if not stream.names}) > 1:
            raise InputError(f"the detectors change, and have no names to match them by: {_REMEDY}")
        self._dtype = _common("the samples", [stream.dtype for stream in streams], self._ragged)
        self.notices: list[str] = []
        if self._ragged:
            self.notices.append(
                f"some detectors are absent for a time, and are {_absent(self._dtype)} there"
            )

    def write_data(self, sink: Sink, blocks: Iterable[Block]) -> Timeline:
        """`data` alone."""
        streams = self._streams
        others = {
            "the times": any(map(_has_times, streams)),
            "the rate": not math.isnan(self._rate),
            "the names": self._named,
            "the units": bool(self._units),
        }
        if channels := list(dict.fromkeys(n for s in streams for n in s.channels if n != "time")):
            others[f"side channel {quote_names(channels)}"] = True
        if lost := [text for text, is_there in others.items() if is_there]:
            self.notices.append(
                f"left out, as .npy holds only the samples: {', '.join(lost)}. To keep them, "
                "write .npz or .h5"
            )
        return self._fill(sink, blocks, {})

    def write_all(self, sink: Sink, blocks: Iterable[Block]) -> Timeline:
        shape = (self._samples,)
        columns: dict[Any, Callable[[Block], Any]] = {}
        columns["position"] = lambda block: block.position + np.arange(block.data.shape[1])
        arrays = {"position": sink.create("position", shape, np.dtype(np.int64), "")}
        if any(_has_times(stream) for stream in self._streams):
            columns["time"] = lambda block: block.times
            arrays["time"] = sink.create("time", shape, np.dtype(np.float64), "s")
        for name in dict.fromkeys(name for s in self._streams for name in s.channels):
            if name == "time":
                continue
            key = "".join(c if c.isprintable() and c not in "/\\" else "_" for c in name[:200])
            while key in (*_RESERVED, "", ".") or key in arrays:
                key = f"channel_{key}"
            types = [stream.channels[name] for stream in self._streams if name in stream.channels]
            holes = len(types) < len(self._streams)
            dtype = _common(f"side channel {name!r}", types, holes)
            if holes:
                self.notices.append(f"side channel {name!r} is {_absent(dtype)} where it is absent")
            columns[key] = lambda block, name=name: block.channels.get(name)  # type: ignore[misc]
            arrays[key] = sink.create(key, shape, dtype, channel_units(self._first, name))
        timeline = self._fill(sink, blocks, {key: (arrays[key], columns[key]) for key in arrays})
        self._describe(sink, timeline)
        return timeline

    def _describe(self, sink: Sink, timeline: Timeline) -> None:
        sink.put("rate", np.array(self._rate))
        if self._named:
            sink.put("names", np.array(self._shape.names(self._names)))
        if isinstance(self._units, list):
            sink.put("detector_units", np.array(self._units[:: 1 + self._shape.is_complex]))
        elif self._units:
            sink.put("units", np.array(self._units))
        start = self._first.start if timeline.start is None else timeline.start
        if start is not None and (timeline.start is not None or not self._origin):
            sink.put("start", np.array(start))
        if timeline.breaks:
            sink.put("breaks", np.array([found.sample for found in timeline.breaks]))
        elif not self._origin:
            sink.drop("position")

    def _fill(
        self,
        sink: Sink,
        blocks: Iterable[Block],
        columns: Mapping[str, tuple[Any, Callable[[Block], Any]]],
    ) -> Timeline:
        shape, dtype = self._shape.shape, self._shape.stored_type(self._dtype)
        units = self._units if isinstance(self._units, str) else ""
        data = sink.create("data", (*shape, self._samples), dtype, units)
        row_of = {name: row for row, name in enumerate(self._names if self._named else ())}
        timeline = Timeline()
        for block in blocks:
            count, values = block.data.shape[1], block.data
            where = slice(timeline.samples, timeline.samples + count)
            if self._named and block.names != self._names:
                values = np.empty((len(row_of), count), self._dtype)
                if self._ragged:
                    values[:] = _absent(self._dtype)
                values[[row_of[name] for name in block.names]] = block.data
            data[*[slice(None)] * len(shape), where] = self._shape.fold(values)
            for array, extract in columns.values():
                column = extract(block)
                array[where,] = np.full(count, _absent(array.dtype)) if column is None else column
            self._origin = self._origin if timeline.samples else block.position
            timeline.add(block.stream, block.position, count, block.times)
        return timeline


def channel_units(stream: Stream, name: str) -> str:
    units = stream.meta.get("channel_units")
    return str(units.get(name, "")) if isinstance(units, dict) else ""


def _units(streams: list[Stream], labels: Sequence[str]) -> str | list[str]:
    """Those of all rows, or else of each."""
    if any("detector_units" in stream.meta for stream in streams):
        pairs = {(label, detector_units(one, label)) for one in streams for label in one.labels}
    else:
        pairs = {("", stream.units) for stream in streams}
    found, units = dict(pairs), sorted({units for _, units in pairs})
    if len(found) < len(pairs):
        raise InputError(f"the units change on the way ({quote_names(units)}): {_REMEDY}")
    return units[0] if len(units) == 1 else [found.get(label, "") for label in labels]


def _has_times(stream: Stream) -> bool:
    return "time" in stream.channels or None not in (stream.start, stream.rate)


def _common(what: str, types: list[str], holes: bool) -> np.dtype[Any]:
    wide = {"int64", "uint64"} & set(types)
    common = np.result_type(*set(types), *([np.float32] if holes and not wide else []))
    if wide and common.kind == "f":
        raise InputError(
            f"the type of {what} changes on the way, and no one type holds both 64-bit integers "
            f"and the rest exactly: {_REMEDY}"
        )
    return common


def _absent(dtype: np.dtype[Any]) -> Any:
    """No float holds every 64-bit integer, so those mark a hole with their largest value."""
    return math.nan if dtype.kind == "f" else dtype.type(np.iinfo(dtype).max)


class _NumpySink:
    """Arrays laid end to end in one file, each with its .npy header."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.extents: dict[str, tuple[int, int]] = {}

    def create(self, name: str, shape: tuple[int, ...], dtype: np.dtype[Any], units: str) -> Any:
        begin = self._file.seek(0, 2)
        header = {"descr": npy.dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
        npy.write_array_header_1_0(self._file, header)
        offset = self._file.tell()
        self.extents[name] = begin, self._file.truncate(offset + math.prod(shape) * dtype.itemsize)
        return DiskArray(self._file, offset, shape, dtype)

    def put(self, name: str, value: NDArray[Any]) -> None:
        begin = self._file.seek(0, 2)
        npy.write_array(self._file, value, allow_pickle=False)
        self.extents[name] = begin, self._file.tell()

    def drop(self, name: str) -> None:
        del self.extents[name]


@contextmanager
def npy_sink(path: Path) -> Iterator[_NumpySink]:
    with path.open("w+b", buffering=0) as file:
        yield _NumpySink(file)


@contextmanager
def npz_sink(path: Path) -> Iterator[_NumpySink]:
    """Through a scratch file: a zip is written front to back, but `data` grows along its rows."""
    with ExitStack() as stack:
        scratch = stack.enter_context(TemporaryFile(dir=path.parent, buffering=0))
        sink = _NumpySink(scratch)
        yield sink
        archive = stack.enter_context(zipfile.ZipFile(path, "w"))
        for name in sorted(sink.extents, key=lambda name: name != "data"):
            begin, end = sink.extents[name]
            scratch.seek(begin)
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                while chunk := scratch.read(min(end - scratch.tell(), 1 << 20)):
                    member.write(chunk)


class _Hdf5Sink:
    def __init__(self, file: Any) -> None:
        self._file = file

    def create(self, name: str, shape: tuple[int, ...], dtype: np.dtype[Any], units: str) -> Any:
        dataset = self._file.create_dataset(_storable(name), shape, dtype, fill_time="never")
        if units:
            dataset.attrs["units"] = _storable(units)
        if len(shape) > 1:
            dataset.attrs["time_axis"] = len(shape) - 1
        return dataset

    def put(self, name: str, value: NDArray[Any]) -> None:
        if value.dtype.kind == "U":
            self._file[name] = np.vectorize(_storable, [object])(value).tolist()
        else:
            self._file[name] = value

    def drop(self, name: str) -> None:
        del self._file[name]


def _storable(text: str) -> str:
    """HDF5's text is UTF-8 without NUL."""
    return text.replace("\0", "\\x00").encode(errors="backslashreplace").decode()


@contextmanager
def hdf5_sink(path: Path) -> Iterator[_Hdf5Sink]:
    with needs_extra("formats", "writing HDF5"):
        import h5py

    access = h5py.h5p.create(h5py.h5p.FILE_ACCESS)
    # No buffer: it would be flushed during garbage collection, where a full disk raises nothing.
    access.set_sieve_buf_size(0)
    access.set_file_locking(False, True)
    try:
        with h5py.File(h5py.h5f.create(os.fsencode(path), fapl=access)) as file:
            yield _Hdf5Sink(file)
    except RuntimeError as error:
        if found := re.search(r"errno = (\d+)", str(error)):
            raise OSError(int(found[1]), os.strerror(int(found[1]))) from error
        raise
