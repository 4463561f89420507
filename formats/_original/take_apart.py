"""A file of arrays as attachments: a manifest, patches, and the skeletons of its files."""

import struct
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...codec.internal import ROUND_TO
from .._common.precision import beyond_doubles, is_wide_integer, single_steps
from .._signal.array_recording import ArrayRecording
from .._signal.scans import Carried, Scan, ranges
from .._signal.values import packing_of
from . import manifest
from .keepers.base import Keeper, Storage
from .observation import ObservationWriter, stated_quanta
from .skeleton import Extent, bones, in_pieces, merged

MANIFEST, PATCH, BONES = "manifest", "patch", "bones"
PATCH_HEAD = struct.Struct("<QQQ")
"""The array's number, and a range of its time axis. A mask and the stored numbers follow."""
_COMPARED_VALUES = 1 << 21
_SURVEYED_SAMPLES = 512  # Enough for a level and a rough noise.


class ArrayOriginal:
    def __init__(self, recording: ArrayRecording, keeper: Keeper, resources: ExitStack) -> None:
        """The recording's streams are told what their samples will be rounded to."""
        self._scans = [scan for scan in recording.scans if scan.samples]
        # An array that lies beside several scans is filled from the first.
        wanted = {one.member: one for scan in self._scans[::-1] for one in scan.carried()}
        self._pieces = keeper.take_apart(recording.path, list(wanted), resources)
        self.notices = list(self._pieces.notices)
        self._stored: dict[Scan, list[tuple[Carried, Storage]]] = {s: [] for s in self._scans}
        whole = []
        for carried, storage in zip(wanted.values(), self._pieces.storages, strict=True):
            # Half precision is too coarse to round to within a budget.
            is_coarse = carried.row is not None and carried.member.dataset.dtype.str[1:] == "f2"
            if storage and not (is_coarse and storage.address is None):
                self._stored[carried.scan].append((carried, storage))
            elif carried.row is not None:
                whole.append(carried.member.path)
        self.kept_whole = whole
        """Signals that could not be written back, so that their own bytes travel too."""
        for scan in self._scans:
            if quanta := self._quanta(scan):
                scan.stream = replace(scan.stream, meta={**scan.stream.meta, ROUND_TO: quanta})

    def _quanta(self, scan: Scan) -> float | list[float]:
        quanta = np.zeros(scan.stream.detectors)
        for carried, storage in self._stored[scan]:
            if carried.row is not None:
                dataset, packing = carried.member.dataset, packing_of(carried.member.dataset)
                own = storage.quanta(carried.layout) if callable(storage.quanta) else storage.quanta
                stored = np.ravel(1 if dataset.dtype.kind in "biu" else own)
                rows = quanta[carried.row :][: carried.layout.rows]
                if len(stored) != len(rows):  # They may be for another choice of time axis.
                    stored = stored.max()
                # The codec counts the rounding to float32 only if the whole stream has that type.
                if (
                    dataset.dtype.name in ("float32", "complex64")
                    and scan.stream.dtype != "float32"
                ):
                    stored = np.maximum(stored, _single_steps(carried))
                rows[:] = np.abs(stored * (packing.scale if packing else 1))
        return stated_quanta(quanta)

    def write(self, writer: ObservationWriter, positions: dict[Scan, int]) -> None:
        holes: dict[str, list[Extent]] = defaultdict(list)
        arrays: list[tuple[manifest.StoredArray, tuple[Carried, Storage]]] = []
        scans = []
        for scan in self._scans:
            described = [_describe(*pair) for pair in self._stored[scan]]
            arrays += zip(described, self._stored[scan], strict=True)
            scans.append(
                manifest.StoredScan(
                    position=positions[scan],
                    samples=scan.samples,
                    rows=scan.stream.detectors,
                    arrays=described,
                )
            )
            for _, storage in self._stored[scan]:
                holes[storage.file] += storage.extents
        sources = self._pieces.files
        files = [
            manifest.StoredFile(name=s.name, size=s.size, holes=merged([*s.holes, *holes[s.name]]))
            for s in sources
        ]
        whole = manifest.Manifest(
            files=files,
            scans=scans,
            about=dict(self._pieces.about),
            is_folder=self._pieces.is_folder,
        )
        for piece in in_pieces([whole.model_dump_json(exclude_defaults=True).encode()]):
            writer.add(MANIFEST, piece)
        for number, (array, (carried, _)) in enumerate(arrays):
            for patch in _patches(number, array, carried):
                writer.add(PATCH, patch)

        def skeletons() -> Iterator[bytes]:
            for source, file in zip(sources, files, strict=True):
                with source.open() as opened:
                    yield from bones(opened, file.size, file.holes)

        for piece in in_pieces(skeletons()):
            writer.add(BONES, piece)


def _single_steps(carried: Carried) -> NDArray[np.float64]:
    """The coarsest of those at the start, the middle and the end."""
    layout = carried.layout
    count = min(_SURVEYED_SAMPLES, layout.samples)
    starts = np.linspace(0, layout.samples - count, 3).astype(int).tolist()
    parts = (layout.read(carried.member.dataset, start, start + count) for start in starts)
    return np.asarray(np.max([single_steps(part) for part in parts], axis=0))


def _describe(carried: Carried, storage: Storage) -> manifest.StoredArray:
    is_raw, dataset = storage.address is None, carried.member.dataset
    return manifest.StoredArray(
        layout=carried.layout,
        dtype=np.dtype(storage.dtype or dataset.dtype).str,
        row=carried.row,
        channels=list(carried.channels),
        packing=packing_of(dataset),
        address=None if storage.address is None else dict(storage.address),
        file=storage.file if is_raw else "",
        extent=storage.extents[0] if is_raw else None,
        fortran=storage.fortran,
    )


def _patches(number: int, array: manifest.StoredArray, carried: Carried) -> Iterator[bytes]:
    """The stored numbers that their decoded values would not give back.

    Those are a second kind of marker, say, or integers that no float holds.
    """
    packing = array.packing
    may_be_huge = array.row is not None and is_wide_integer(np.dtype(array.dtype))
    if not (packing or may_be_huge):
        return
    axis, shape = array.layout.time_axis, array.layout.shape
    step = max(1, _COMPARED_VALUES * shape[axis] // int(np.prod(shape)))
    for start, stop in ranges(shape[axis], step):
        stored = np.ascontiguousarray(carried.member.dataset.read(axis, start, stop), array.dtype)
        values = packing.unpack(stored) if packing else stored
        differs = beyond_doubles(values).ravel() & may_be_huge
        if packing:
            again = np.ascontiguousarray(packing.pack(values), array.dtype)
            differs |= (_bytes(stored) != _bytes(again)).any(axis=-1)
        if differs.any():
            head = PATCH_HEAD.pack(number, start, stop)
            yield head + np.packbits(differs).tobytes() + stored.ravel()[differs].tobytes()


def _bytes(values: NDArray[Any]) -> NDArray[np.uint8]:
    return values.reshape(-1, 1).view(np.uint8)
