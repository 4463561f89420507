"""Everything in a frame after its header, as values and as bytes."""

from typing import NamedTuple, Self

import numpy as np

from .._container.header import FrameHeader
from .._container.partition import SHORTEST_CODED_TRACK, Tracks
from .._container.records import Bytes, damaged
from .._dtypes import Array
from .._model.golomb import TableReader, TableWriter, ValueRange
from .._model.interleave import MAX_EXPONENT, MAX_JUMP, MAX_OFFSET, Units, padded
from .._model.lpc import dither_seeds
from .._model.piecewise import CODE_DIFFERENCES, MAX_CODE
from .._settings import Method
from .common_modes import MAX_MODES, Modes
from .signal import CodedSignal


class CodedTracks(NamedTuple):
    """The tracks that are modelled, not stored verbatim. A place is track × length + time."""

    signal: CodedSignal
    units: Units
    receipts: Array
    """The codes of the white level and of the rms error, in each track's unit."""
    modes: Modes | None
    jumps: Array
    """Places, and the baseline's change there."""


class Body(NamedTuple):
    coded: CodedTracks | None
    verbatim: Bytes
    patches: Array
    """Places, and the lengths of the runs that start there."""
    patch_values: Bytes

    def parts(self, header: FrameHeader) -> list[Bytes]:
        tables = TableWriter()
        count = Tracks(header.count, header.samples).number
        tables.table(self.coded.signal.model.coded[:count] if self.coded else np.zeros(count, int))
        if self.coded:
            signal, units, receipts, modes, jumps = self.coded
            coded = signal.model.coded
            signal.write(tables, header.method.is_fixed_rate)
            tables.table(units.exponents, coded)
            tables.table(units.offsets, coded)
            tables.table(receipts - signal.model.sigma.codes[0], _receipt_depths(header, signal))
            tables.number(len(modes.weights.counts) if modes else 0)
            if modes:
                modes.write(tables, coded)
            tables.events(jumps)
        tables.section(self.verbatim)
        tables.events(self.patches)
        tables.section(self.patch_values)
        return tables.parts()

    @classmethod
    def read(cls, header: FrameHeader, data: Bytes) -> Self:
        """Parse and check everything but the sections' contents."""
        tables = TableReader(data)
        tracks = Tracks(header.count, header.samples)
        present = np.arange(padded(tracks.number)) < tracks.number
        flags = tables.line(present, ValueRange("kind of track", 0, 1)).astype(np.int32)
        coded = _read_coded(tables, header, flags) if flags.any() else None
        verbatim = tables.section()
        places = tracks.number * tracks.length
        starts, lengths = patches = tables.events(places, ValueRange("patch", 1, places))
        if patches.size and (lengths > np.diff(starts, append=places)).any():
            raise damaged("a frame's patches overlap")
        body = cls(coded, verbatim, patches, tables.section())
        tables.finish()
        return body


def seeds_of(header: FrameHeader) -> Array:
    tracks = Tracks(header.count, header.samples)
    rows, pieces = np.divmod(np.arange(padded(tracks.number)), tracks.per_row)
    return dither_seeds(header.first + rows, header.position + tracks.starts[pieces])


def _receipt_depths(header: FrameHeader, signal: CodedSignal) -> Array:
    """A lossless track stores no receipt, and an exact one only its white level."""
    coded = signal.model.coded
    errors = coded if header.method.is_fixed_rate else signal.model.dithered
    depths: Array = errors + coded * (header.method is not Method.LOSSLESS)
    return depths


def _read_coded(tables: TableReader, header: FrameHeader, coded: Array) -> CodedTracks:
    tracks = Tracks(header.count, header.samples)
    if tracks.length < SHORTEST_CODED_TRACK:
        raise damaged("a frame models tracks that are too short for it")
    signal = CodedSignal.read(
        tables, coded, tracks.length, seeds_of(header), header.method.is_fixed_rate
    )
    exponents = tables.line(coded, ValueRange.around_zero("unit", MAX_EXPONENT))
    units = Units(exponents, tables.line(coded, ValueRange.around_zero("offset", MAX_OFFSET)))
    depths = _receipt_depths(header, signal)
    receipts = tables.table(2, depths, CODE_DIFFERENCES) + signal.model.sigma.codes[0]
    receipts = ValueRange("receipt", 0, MAX_CODE).check(receipts * (depths > np.arange(2)[:, None]))
    count = tables.number("number of modes", MAX_MODES)
    modes = Modes.read(tables, count, coded, tracks.length) if count else None
    jumps = tables.events(tracks.number * tracks.length, ValueRange.around_zero("jump", MAX_JUMP))
    return CodedTracks(signal, units, receipts, modes, jumps)
