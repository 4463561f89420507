""".npy and .npz files."""

import math
import zipfile
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from ..._readers.npy import read_npy_header
from ..._signal.beside import Member
from ..skeleton import Extent
from .base import (
    MARK,
    ONLY_FILE,
    Assembly,
    Keeper,
    Pieces,
    Source,
    Storage,
    source_of,
    zip_again,
    zip_members,
)


def _storage(source: Source, member: Member) -> Storage | None:
    with source.open() as file:
        shape, fortran, dtype = read_npy_header(file)
        start, count = file.tell(), math.prod(shape)
    extent = Extent(start, count * dtype.itemsize)
    if dtype.fields is not None:
        if member.name not in dtype.fields:
            return None
        cell, offset = dtype.fields[member.name][:2]
        extent = Extent(start + offset, cell.itemsize, count, dtype.itemsize)
    return Storage(source.name, [extent], fortran=fortran and len(shape) > 1)


def _take_npy_apart(path: Path, members: Sequence[Member], _: ExitStack) -> Pieces:
    source = source_of(path)
    return Pieces([source], [_storage(source, member) for member in members])


def _put_npy_together(assembly: Assembly, output: Path) -> None:
    file = assembly.folder / ONLY_FILE
    if assembly.mark:
        # The format has no metadata, but its readers ignore what follows the array.
        with file.open("a") as end:
            end.write(f"\n{assembly.mark}\n")
    file.rename(output)


def _take_npz_apart(path: Path, members: Sequence[Member], resources: ExitStack) -> Pieces:
    archive = resources.enter_context(zipfile.ZipFile(path))
    files, listed = zip_members(archive)
    by_name = {one["name"]: file for one, file in zip(listed, files, strict=True)}
    # The fields of a structured array are listed as a group of its name.
    storages = [_storage(by_name[f"{one.group.name or one.name}.npy"], one) for one in members]
    return Pieces(files, storages, {"members": listed, "comment": archive.comment.hex()})


def _put_npz_together(assembly: Assembly, output: Path) -> None:
    with zipfile.ZipFile(output, "x") as archive:
        archive.comment = bytes.fromhex(assembly.about["comment"])
        for number, member in enumerate(assembly.about["members"]):
            zip_again(archive, assembly.folder / str(number), member)
        if assembly.mark:
            name = MARK
            while f"{name}.npy" in archive.namelist():
                name += "_"
            with archive.open(f"{name}.npy", "w") as file:
                npy.write_array(file, np.array(assembly.mark.encode()))


NPY = Keeper(_take_npy_apart, _put_npy_together, (".npy",))
NPZ = Keeper(_take_npz_apart, _put_npz_together, (".npz",))
