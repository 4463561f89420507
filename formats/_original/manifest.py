"""How a file of arrays is put together again. It is stored under these field names, for ever."""

import math
from pathlib import PurePosixPath
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from .._signal.layout import Layout
from .._signal.packing import Packing
from .skeleton import Extent

Size = Annotated[int, Field(ge=0, lt=1 << 62)]


class StoredFile(BaseModel):
    name: str
    size: Size
    holes: list[Extent] = []

    @model_validator(mode="after")
    def _is_sound(self) -> Self:
        path = PurePosixPath(self.name)
        if path.is_absolute() or not path.parts or ".." in path.parts or "\0" in self.name:
            raise ValueError(f"the file name {self.name!r} leads outside the output")
        if not all(_fits(hole, self.size) for hole in self.holes):
            raise ValueError("a hole lies outside its file")
        return self


class StoredArray(BaseModel):
    """An array that is filled from the rows from `row` on, or else from the side `channels`.

    Its `dtype` is the stored type. Without an `address`, its bytes go into `extent` of `file`.
    """

    layout: Layout
    dtype: str
    row: Size | None = None
    channels: list[str] = []
    packing: Packing | None = None
    address: dict[str, Any] | None = None
    file: str = ""
    extent: Extent | None = None
    fortran: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.layout.shape) * np.dtype(self.dtype).itemsize

    @model_validator(mode="after")
    def _is_sound(self) -> Self:
        if not self.dtype[1:2].isalpha() or np.dtype(self.dtype).kind not in "biufc":
            raise ValueError(f"{self.dtype!r} is no type of number")
        if min(self.layout.shape, default=0) < 1:
            raise ValueError("an array is empty")
        if self.address is None and not (
            self.extent and self.extent.size * self.extent.count == self.size
        ):
            raise ValueError("an array does not fill its hole")
        return self


class StoredScan(BaseModel):
    """Consecutive samples of one stream."""

    position: Size
    samples: Size
    rows: Size
    arrays: list[StoredArray]


class Manifest(BaseModel):
    # A marker or a limit may be infinite.
    model_config = ConfigDict(ser_json_inf_nan="constants")

    files: list[StoredFile]
    scans: list[StoredScan]
    about: dict[str, Any] = {}
    is_folder: bool = False

    @model_validator(mode="after")
    def _is_sound(self) -> Self:
        sizes = {file.name: file.size for file in self.files}
        for scan in self.scans:
            for array in scan.arrays:
                if array.layout.samples != scan.samples:
                    raise ValueError("an array is not as long as its scan")
                if array.extent and not _fits(array.extent, sizes.get(array.file, 0)):
                    raise ValueError("an array lies outside its file")
        return self


def _fits(extent: Extent, size: int) -> bool:
    is_apart = extent.stride >= extent.size or (extent.count, extent.stride) == (1, 0)
    return (
        extent.offset >= 0
        and min(extent.size, extent.count) > 0
        and is_apart
        and extent.end <= size
    )
