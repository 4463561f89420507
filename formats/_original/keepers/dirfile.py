"""Dirfiles. An encoded field is taken apart as its plain numbers, and encoded again at the end.

GetData is never given a format that came from a .tpk file, since that could name any path.
"""

import io
import os
import re
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._common.datasets import Dataset
from ..._common.extras import needs_extra
from ..._common.messages import quote_names
from ..._common.precision import single_steps
from ..._readers.dirfile import open_dirfile
from ..._signal.beside import Member
from ..._signal.packing import Packing
from ..._signal.scans import ranges
from ..skeleton import Extent
from .base import MARK, Assembly, Keeper, Pieces, Source, Storage, sources_in

_SAMPLES_AT_ONCE = 1 << 18  # A round number that bounds memory.
_ENCODINGS = ("gzip", "bzip2", "lzma", "flac", "sie", "text")
# Which input each kind of field takes for bits or codes, that noise would turn into others.
_INPUT_OF_CODES = {"BIT": 0, "SBIT": 0, "INDIR": 0, "SINDIR": 0, "MPLEX": 1, "WINDOW": 1}
_EARLIER_MARK = re.compile(rb'(todpack_* STRING "Lossy: [^"\n]*)"\n')


class _Raw(NamedTuple):
    """The RAW field behind a field, which is `scale` × that + `offset`."""

    code: bytes
    source: Source
    dtype: np.dtype[Any]
    encoding: str | None
    begin: int
    scale: float
    offset: float


class _Fields:
    def __init__(self, path: Path, dirfile: Any) -> None:
        import pygetdata

        self._dirfile = dirfile
        self.files = {source.name: source for source in sources_in(path)}
        self._folder = path.resolve()
        self._resolved = {(path / name).resolve(): one for name, one in self.files.items()}
        self.encoded: dict[str, dict[str, str]] = {}
        self._taken: set[str] = set()
        flags = pygetdata.ENTRIES_HIDDEN | pygetdata.ENTRIES_NOALIAS
        self.codes = dirfile.entry_list(flags=flags)
        self._entries = [dirfile.entry(code) for code in self.codes]
        for code in self.codes:
            metafields = dirfile.entry_list(parent=code, flags=flags)
            self._entries += [dirfile.entry(code + b"/" + name) for name in metafields]
        self._hold_codes = set()
        for entry in self._entries:
            if (index := _INPUT_OF_CODES.get(_kind(entry))) is not None:
                with suppress(pygetdata.DirfileError):
                    self._hold_codes.add(dirfile.entry(entry.in_fields[index]).name)

    def outside(self) -> list[str]:
        """The fragments and tables that the folder does not hold."""
        dirfile = self._dirfile
        names = [dirfile.fragment(index).name for index in range(dirfile.nfragments)]
        tables = [entry.name for entry in self._entries if _kind(entry) == "LINTERP"]
        names += map(dirfile.linterp_tablename, tables)
        paths = (Path(os.fsdecode(name)) for name in dict.fromkeys(names))
        return [str(one) for one in paths if one.is_file() and one.resolve() not in self._resolved]

    def raw(self, code: bytes) -> _Raw | None:
        import pygetdata

        scale, offset, entry = 1.0, 0.0, self._dirfile.entry(code)
        while entry.name not in self._hold_codes and _kind(entry) == "LINCOM":
            factor, term = self._number(entry.m[0]), self._number(entry.b[0])
            if entry.n_fields > 1 or factor.imag or term.imag or not 0 < abs(factor) < np.inf:
                return None
            scale, offset = scale * factor.real, offset + scale * term.real
            try:
                entry = self._dirfile.entry(entry.in_fields[0])
            except pygetdata.BadCodeError:  # It names a part of a field, such as its modulus.
                return None
        if entry.name in self._hold_codes or _kind(entry) != "RAW":
            return None
        fragment = self._dirfile.fragment(entry.fragment)
        known = {getattr(pygetdata, f"{name.upper()}_ENCODED"): name for name in _ENCODINGS}
        encoding = known.get(fragment.encoding)
        order = ">" if fragment.endianness & pygetdata.BIG_ENDIAN else "<"
        dtype = np.dtype(entry.data_type_name.lower()).newbyteorder(order)
        path = Path(os.fsdecode(self._dirfile.raw_filename(entry.name))).resolve()
        name = path.relative_to(self._folder).as_posix() if self._folder in path.parents else ""
        source = self.files.get(name) or self._resolved.get(path)
        can_write = fragment.encoding == pygetdata.UNENCODED or (
            encoding and pygetdata.encoding_support(fragment.encoding) == pygetdata.RDWR
        )
        if not (source and can_write) or (encoding == "text" and dtype.kind == "c"):
            return None
        return _Raw(
            entry.name, source, dtype, encoding, self._dirfile.bof(entry.name), scale, offset
        )

    def _number(self, parameter: bytes | complex) -> complex:
        """A parameter may name a CONST, or one of a CARRAY's numbers."""
        import pygetdata

        if not isinstance(parameter, bytes):
            return complex(parameter)
        code, _, index = parameter.partition(b"<")
        numbers = self._dirfile.get_carray(code, pygetdata.COMPLEX128)
        return complex(numbers[int(index.rstrip(b">") or 0)])

    def storage(self, dataset: Dataset, raw: _Raw) -> Storage | None:
        """Of several fields with one file, the first that asks gets it."""
        name, size = raw.source.name, raw.dtype.itemsize
        first = dataset.address.origin - raw.begin
        if name in self._taken or dataset.shape[0] <= -first:
            return None
        extent = Extent(max(first, 0) * size, (dataset.shape[0] + min(first, 0)) * size)
        storage = Storage(name, [extent], dtype=raw.dtype.str)
        if first < 0 or (raw.scale, raw.offset, raw.dtype.name) != (1, 0, dataset.dtype.name):
            address = {"file": name, "dtype": raw.dtype.str, "first": first}
            address |= {"scale": raw.scale, "offset": raw.offset}
            step = float(raw.dtype.kind in "iu")
            if raw.dtype.name == "float32" and dataset.dtype.name == "float64":
                values = dataset.read(0, 0, min(dataset.shape[0], _SAMPLES_AT_ONCE))
                [step] = single_steps((values[None] - raw.offset) / raw.scale)
            storage = Storage(name, [extent], address, quanta=abs(raw.scale) * step)
        # This also finds a file whose bytes are not what its format seems to say.
        plain = self._plain(raw) if raw.encoding else raw.source
        if not _holds(plain, storage, dataset):
            return None
        self._taken.add(name)
        if raw.encoding:
            self.files[name] = plain
            self.encoded[name] = {"encoding": raw.encoding, "dtype": raw.dtype.str}
        return storage

    def _plain(self, raw: _Raw) -> Source:
        size = (self._dirfile.eof(raw.code) - raw.begin) * raw.dtype.itemsize
        return Source(raw.source.name, size, partial(_PlainField, self._dirfile, raw))


class _PlainField(io.BytesIO):
    """An encoded field, read in whole samples as if its file were not encoded."""

    def __init__(self, dirfile: Any, raw: _Raw) -> None:
        self._dirfile, self._raw = dirfile, raw

    def read(self, size: int | None = 0, /) -> bytes:
        raw = self._raw
        first, count = (at // raw.dtype.itemsize for at in (self.tell(), size or 0))
        values = self._dirfile.getdata(raw.code, first_sample=raw.begin + first, num_samples=count)
        self.seek(values.nbytes, os.SEEK_CUR)
        return bytes(values.astype(raw.dtype).tobytes())


def _kind(entry: Any) -> str:
    return str(entry.field_type_name).removesuffix("_ENTRY")


def _stored(address: Mapping[str, Any], values: NDArray[Any]) -> bytes:
    dtype = np.dtype(address["dtype"])
    packing = Packing(
        dtype.name, dtype.name, values.dtype.name, address["scale"], address["offset"]
    )
    return packing.pack(values).astype(dtype).tobytes()


def _holds(source: Source, storage: Storage, dataset: Dataset) -> bool:
    """Whether writing the field's own values would give the file's bytes."""
    address, length = storage.address, dataset.shape[0]
    skipped = max(-address["first"], 0) if address else 0
    with source.open() as file:
        file.seek(storage.extents[0].offset)
        for start, stop in ranges(length - skipped, _SAMPLES_AT_ONCE):
            values = dataset.read(0, skipped + start, skipped + stop)
            stored = _stored(address, values) if address else values.astype(storage.dtype).tobytes()
            if file.read(len(stored)) != stored:
                return False
    return True


def _take_apart(path: Path, members: Sequence[Member], resources: ExitStack) -> Pieces:
    fields = _Fields(path, open_dirfile(path, resources)[0])
    datasets = [member.dataset for member in members]
    raws = {n: raw for n, one in enumerate(datasets) if (raw := fields.raw(one.address.code))}
    storages: list[Storage | None] = [None] * len(members)
    # A RAW field that is carried itself comes before those that are derived from it.
    for index in sorted(raws, key=lambda n: raws[n].code != datasets[n].address.code):
        storages[index] = fields.storage(datasets[index], raws[index])
    notices = []
    if outside := fields.outside():
        notices.append(
            f"{quote_names(outside)} lies outside the dirfile, and does not travel: "
            "a restored dirfile needs it, and any fields' files beside it, in the same place"
        )
    mark = MARK
    while mark.encode() in fields.codes:
        mark += "_"
    about = {"encoded": fields.encoded, "mark": mark}
    return Pieces(list(fields.files.values()), storages, about, is_folder=True, notices=notices)


def _put_together(assembly: Assembly, output: Path) -> None:
    files = {source.name: assembly.folder / source.name for source in sources_in(assembly.folder)}
    for address, dataset in assembly.arrays:
        skipped = max(-address["first"], 0)
        with files[address["file"]].open("r+b") as file:
            file.seek(max(address["first"], 0) * np.dtype(address["dtype"]).itemsize)
            for start, stop in ranges(dataset.shape[0] - skipped, _SAMPLES_AT_ONCE):
                file.write(_stored(address, dataset.read(0, skipped + start, skipped + stop)))
    for name, how in assembly.about["encoded"].items():
        with tempfile.TemporaryDirectory(dir=assembly.folder.parent) as scratch:
            _encode(files[name], how["encoding"], np.dtype(how["dtype"]), Path(scratch))
    if assembly.mark:
        _add_mark(files["format"], assembly.about["mark"], assembly.mark)
    assembly.folder.rename(output)


def _encode(file: Path, encoding: str, dtype: np.dtype[Any], scratch: Path) -> None:
    if encoding not in _ENCODINGS or dtype.kind not in "iufc":
        raise ValueError(f"a field of {dtype} has the encoding {encoding!r}")
    with file.open("rb") as plain:
        pieces = iter(partial(plain.read, _SAMPLES_AT_ONCE * dtype.itemsize), b"")
        values = (np.frombuffer(piece, dtype).astype(dtype.name) for piece in pieces)
        if encoding == "text":
            # GetData would print floats with too few digits to give them back.
            with (scratch / "field").open("w") as text:
                text.writelines("\n".join(part.astype(str)) + "\n" for part in values)
        else:
            with needs_extra("formats", "restoring an encoded dirfile"):
                import pygetdata
            (scratch / "format").write_text(
                f"/ENCODING {encoding}\n/ENDIAN {'big' if dtype.str[0] == '>' else 'little'}\n"
                f"field RAW {dtype.name.upper()} 1\n"
            )
            dirfile, written = pygetdata.dirfile(os.fsencode(scratch), pygetdata.RDWR), 0
            for part in values:
                written += dirfile.putdata("field", part, first_sample=written)
            dirfile.close()
    [encoded] = scratch.glob("field*")
    encoded.replace(file)


def _add_mark(file: Path, name: str, mark: str) -> None:
    """On the first line, where no /VERSION or /NAMESPACE holds yet."""
    content = file.read_bytes()
    if earlier := _EARLIER_MARK.match(content):
        file.write_bytes(earlier[1] + f' {mark}"\n'.encode() + content[earlier.end() :])
    else:
        file.write_bytes(f'{name} STRING "{mark}"\n'.encode() + content)


DIRFILE = Keeper(_take_apart, _put_together, (), ("format",))
