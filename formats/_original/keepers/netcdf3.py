"""netCDF 3 files."""

import shutil
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO

from ..._readers.netcdf3 import ATTRIBUTES, NetcdfHeader
from ..._signal.beside import Member
from ..skeleton import Extent
from .base import MARK, ONLY_FILE, Assembly, Keeper, Pieces, Storage, source_of

_CHAR = 2  # Its nc_type.


def _take_apart(path: Path, members: Sequence[Member], _: ExitStack) -> Pieces:
    storages = [Storage(ONLY_FILE, [Extent(*one.dataset.address)]) for one in members]
    return Pieces([source_of(path)], storages)


def _put_together(assembly: Assembly, output: Path) -> None:
    file = assembly.folder / ONLY_FILE
    if not assembly.mark:
        file.rename(output)
        return
    with file.open("rb") as plain, output.open("xb") as marked:
        marked.write(_marked_header(plain, assembly.mark))
        shutil.copyfileobj(plain, marked, 1 << 20)


def _marked_header(file: IO[bytes], mark: str) -> bytearray:
    """Read the header, and add a global attribute. Every variable moves by as much as it grows."""
    header = NetcdfHeader(file)
    size = file.tell()
    file.seek(0)
    content = bytearray(file.read(size))

    def count(number: int) -> bytes:
        return number.to_bytes(header.count_bytes, "big")

    def counted(text: str) -> bytes:
        encoded = text.encode()
        return count(len(encoded)) + encoded + bytes(-len(encoded) % 4)

    name = MARK
    while not isinstance(earlier := header.attrs.get(name, ""), str):
        name += "_"
    attributes = {key: content[span] for key, span in header.attr_spans.items()}
    text = f"{earlier}\n{mark}" if earlier else mark
    attributes[name] = bytearray(counted(name) + _CHAR.to_bytes(4, "big") + counted(text))
    listed = ATTRIBUTES.to_bytes(4, "big") + count(len(attributes)) + b"".join(attributes.values())
    growth = len(listed) - len(content[header.attrs_span])
    for variable, span in zip(header.variables, header.begin_spans, strict=True):
        content[span] = (variable.begin + growth).to_bytes(span.stop - span.start, "big")
    content[header.attrs_span] = listed
    return content


NETCDF3 = Keeper(_take_apart, _put_together, (".nc",))
