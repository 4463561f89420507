"""Reading dirfiles. Fields that share a number of samples per frame form one group."""

import os
import re
from codecs import BOM_UTF8, BOM_UTF16_BE, BOM_UTF16_LE
from collections import Counter, defaultdict
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...codec import FormatError
from .._common.datasets import Dataset, Group, as_text, unreadable
from .._common.extras import needs_extra
from .._common.messages import quote_names

# Each field is a file, and a large array has more of them than a process may hold open. This is
# well under the usual limit of 1,024.
_OPEN_FILES = 200
_DIRECTIVES = ("ENCODING", "ENDIAN", "FRAMEOFFSET", "INCLUDE", "NAMESPACE", "VERSION")


@dataclass(frozen=True)
class _Field:
    code: bytes
    spf: int
    """Samples per frame, or 0 if a fault hides it."""
    begin: int = 0
    end: int | None = None
    """None if it has a fault, or is computed from INDEX and so has no end."""
    dtype: str = "float64"
    fault: str = ""
    absent: bool = False

    @property
    def name(self) -> str:
        return as_text(self.code)

    @property
    def family(self) -> str:
        """What "tes1" and "tes2" have in common, or "bolo_a" and "bolo_b"."""
        return re.sub(r"\d+" if re.search(r"\d", self.name) else "(?<=_).*", "*", self.name)


class FieldPlace(NamedTuple):
    code: bytes
    origin: int
    """The number of the dataset's first sample in that field."""


def list_dirfile(path: Path, resources: ExitStack) -> list[Group]:
    with needs_extra("formats", "reading a dirfile"):
        import pygetdata

    _check_plain_text(path / "format")
    dirfile, skipped = open_dirfile(path, resources)
    attrs = {as_text(name): value for name, value in dirfile.constants(pygetdata.FLOAT64)}
    attrs |= {as_text(name): value for name, value in dirfile.strings()}
    fields = [_describe(dirfile, code) for code in _field_codes(dirfile)]
    if skipped and all(field.fault for field in fields):
        raise FormatError(f"GetData cannot open {path} ({skipped[0][1]}): correct it")
    known = {field.name for field in fields}
    fields += [
        _Field(name.encode(), 0, fault=f"GetData cannot parse it ({cause}): correct the line")
        for name, cause in skipped
        if name not in known and not name.startswith("/")
    ]
    notices = tuple(f"a line of the format is skipped ({cause})" for _, cause in skipped)
    fields = _excuse_housekeeping(fields)
    by_speed = _by_speed(fields)
    first, last = _frames(fields)
    return [
        _group(dirfile, members, spf * first, spf * last, attrs, notices)
        for spf, members in by_speed.items()
    ]


def open_dirfile(path: Path, resources: ExitStack) -> tuple[Any, list[tuple[str, str]]]:
    """The dirfile, and the first word and the fault of each line that GetData cannot parse."""
    import pygetdata

    skipped = []

    def skip(fault: dict[str, Any], _: object) -> int:
        name = "".join(as_text(fault["line"]).split()[:1])
        # A directive may change how every field is read.
        if name.lstrip("/") in _DIRECTIVES:
            return int(pygetdata.SYNTAX_ABORT)
        skipped.append((name, as_text(fault["error_string"])))
        return int(pygetdata.SYNTAX_IGNORE)

    try:
        dirfile = pygetdata.dirfile(os.fsencode(path), pygetdata.RDONLY, callback=skip)
    except pygetdata.DirfileError as error:
        raise FormatError(
            f"GetData cannot open {path} ({as_text(error.args[0])}): correct it"
        ) from error
    resources.callback(dirfile.discard)
    dirfile.open_limit = _OPEN_FILES
    return dirfile, skipped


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


def _field_codes(dirfile: Any) -> list[bytes]:
    """Vector fields with their vector metafields, and broken aliases. Hidden fields stay hidden."""
    import pygetdata

    codes = [code for code in dirfile.vector_list() if code != b"INDEX"]
    codes += [code + b"/" + meta for code in codes for meta in dirfile.mvector_list(code)]
    codes += dirfile.entry_list(type=pygetdata.SINDIR_ENTRY)
    for alias in dirfile.entry_list(type=pygetdata.ALIAS_ENTRIES):
        try:
            dirfile.entry(alias)
        except pygetdata.DirfileError:
            codes.append(alias)
    return list(dict.fromkeys(codes))


def _describe(dirfile: Any, code: bytes) -> _Field:
    import pygetdata

    spf, end = 0, None
    try:
        spf = dirfile.spf(code)
        if dirfile.entry(code).field_type == pygetdata.SINDIR_ENTRY:
            return _Field(code, spf, dtype="S", fault="it holds text")
        dtype, begin = dirfile.native_type_name(code).lower(), dirfile.bof(code)
        with suppress(pygetdata.BadFieldTypeError):
            end = dirfile.eof(code)
        # Some faults, such as an absent input's file, show only when a value is read.
        dirfile.getdata(code, first_sample=begin, num_samples=1)
    except pygetdata.DirfileError as error:
        cause = as_text(error.args[0])
        absent = isinstance(error, pygetdata.IOError | pygetdata.UnknownEncodingError)
        remedy = "restore its file" if absent else "correct the format, or GetData's encodings"
        fault = f"GetData cannot read field {as_text(code)!r} ({cause}): {remedy}"
        return _Field(code, spf, fault=fault, absent=absent)
    return _Field(code, spf, begin, end, dtype)


def _excuse_housekeeping(fields: list[_Field]) -> list[_Field]:
    """An absent file refuses the dirfile only in a family that outweighs all that can be read."""
    sizes = Counter(field.family for field in fields)
    readable = max((sizes[f.family] * f.spf for f in fields if not f.fault), default=0)
    return [
        field
        if sizes[field.family] > 1 and sizes[field.family] * field.spf > readable
        else replace(field, absent=False)
        for field in fields
    ]


def _by_speed(fields: list[_Field]) -> dict[int, list[_Field]]:
    """A field whose speed is unknown joins its family, or else the commonest speed."""
    speeds = {field.family: field.spf for field in fields if field.spf}
    [(commonest, _)] = Counter(field.spf for field in fields if field.spf).most_common(1) or [
        (1, 0)
    ]
    groups = defaultdict(list)
    for field in fields:
        spf = field.spf or speeds.get(field.family, commonest)
        groups[spf].append(replace(field, spf=spf))
    return groups


def _frames(fields: list[_Field]) -> tuple[int, int]:
    """The frames that the largest family spans. Before a field begins, GetData makes values up."""
    families = defaultdict(list)
    for field in fields:
        if field.end:
            families[field.family].append(field)
    largest = max(families.values(), key=lambda family: sum(f.spf for f in family), default=[])
    first = min((field.begin // field.spf for field in largest), default=0)
    return first, max((-(-(field.end or 0) // field.spf) for field in largest), default=0)


def _group(
    dirfile: Any,
    fields: list[_Field],
    origin: int,
    end: int,
    attrs: dict[str, Any],
    notices: tuple[str, ...],
) -> Group:
    spf = fields[0].spf
    families: dict[str, dict[str, int]] = defaultdict(dict)
    for field in fields:
        if not field.fault:
            stop = end if field.end is None else field.end
            families[field.family][field.name] = max(stop - origin, 0)
    # While a dirfile is being written, its fields may be up to a frame apart. Each family is read
    # to its shortest member, and smaller families keep to the largest, to run beside it.
    lengths: dict[str, int] = {}
    common, most = None, max(map(len, families.values()), default=0)
    for family in sorted(families.values(), key=len, reverse=True):
        longest = max(family.values())
        near = {name: length for name, length in family.items() if length >= longest - spf}
        length = near[shortest := min(near, key=near.__getitem__)]
        if longest > length:
            notices += (
                f"field {shortest!r} has {length} samples and others have {longest}, "
                f"so all are read to {length}",
            )
        common = length if common is None else common
        if len(family) < most and common < length <= common + spf:
            notices += (f"{quote_names(list(near))} is read to {common} of {length} samples",)
            length = common
        lengths |= family | dict.fromkeys(near, length)
    if late := [field.name for field in fields if field.begin > origin]:
        notices += (f"{quote_names(late)} begins late, and is zero or NaN until then",)
    if early := [f.name for f in fields if f.end and f.begin + spf <= origin]:
        notices += (f"{quote_names(early)} begins early, and is read from frame {origin // spf}",)
    datasets = {}
    for field in fields:
        if field.fault:
            shape = (max(end - origin, 0) if common is None else common,)
            dataset = unreadable(field.fault, shape, field.dtype, absent=field.absent)
        else:
            read = partial(_read, dirfile, field, origin)
            dataset = Dataset((lengths[field.name],), np.dtype(field.dtype), read)
        about = _metafields(dirfile, field) | {"samples_per_frame": spf}
        datasets[field.name] = replace(dataset, attrs=about, address=FieldPlace(field.code, origin))
    return Group("", datasets, attrs, notices=notices)


def _metafields(dirfile: Any, field: _Field) -> dict[str, Any]:
    import pygetdata

    if field.fault or b"/" in field.code:
        return {}
    scalars = dirfile.mconstants(field.code, pygetdata.FLOAT64) + dirfile.mstrings(field.code)
    return {as_text(name): value for name, value in scalars}


def _read(
    dirfile: Any, field: _Field, origin: int, axis: int, start: int, stop: int
) -> NDArray[Any]:
    dtype = np.dtype(field.dtype)
    values = np.full(stop - start, np.nan if dtype.kind in "fc" else 0, dtype)
    # GetData refuses to read a shifted field before it begins, and takes zero samples for all.
    first = max(origin + start, field.begin)
    if (count := origin + stop - first) > 0:
        stored = dirfile.getdata(field.code, first_sample=first, num_samples=count)
        if len(stored) != count:
            raise EOFError(f"field {field.name!r} ends early")
        values[-count:] = stored
    return values
