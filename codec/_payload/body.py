"""Everything in a frame after its header, as values and as bytes."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from .._container.header import FrameHeader
from .._container.partition import SHORTEST_CODED_TRACK, Tracks
from .._container.records import Bytes, damaged
from .._dtypes import Array
from .._model.golomb import NO_EVENTS, TableReader, TableWriter, ValueRange
from .._model.interleave import MAX_EXPONENT, MAX_JUMP, MAX_OFFSET, Units, padded
from .._model.lpc import TrackModel, dither_seeds
from .._model.piecewise import CODE_DIFFERENCES, MAX_CODE
from .._settings import Method
from .common_modes import Modes
from .signal import CodedSignal

VERBATIM, CODED, RESCUED = range(3)
"""The kinds of track. A rescued one is on a lattice, in a frame that has a fixed rate."""
MAX_SEED = (1 << 32) - 1


class ReceiptCodes(NamedTuple):
    """The codes of three rms values for each track, in its unit. What is not stored is 0."""

    white: Array
    floor: Array
    error: Array


class CodedTracks(NamedTuple):
    """The tracks that are modelled, not stored verbatim. A place is track × length + time."""

    kinds: Array
    seed: int
    signal: CodedSignal
    rescued: CodedSignal | None
    """The rescued tracks alone, closed up."""
    units: Units
    receipts: ReceiptCodes
    modes: Modes | None
    jumps: Array
    """Places, and the baseline's change there."""

    def by_track(self, value: Callable[[TrackModel], Array]) -> Array:
        """What `value` gives for each track's model, whichever signal holds it."""
        values = value(self.signal.model).copy()
        if self.rescued:
            rescued = np.flatnonzero(self.kinds == RESCUED)
            values[rescued] = value(self.rescued.model)[: len(rescued)]
        return values


class Body(NamedTuple):
    coded: CodedTracks | None
    verbatim: Bytes
    patches: Array
    """Places, and the lengths of the runs that start there."""
    patch_values: Bytes

    def parts(self, header: FrameHeader) -> list[Bytes]:
        """In the newest version of the format."""
        tables = TableWriter()
        count = Tracks(header.count, header.samples).number
        tables.table(self.coded.kinds[:count] if self.coded else np.full(count, VERBATIM))
        if self.coded:
            _write_coded(tables, header, self.coded)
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
        may_rescue = header.version > 1 and header.method is Method.DEFAULT
        known = ValueRange("kind of track", VERBATIM, RESCUED if may_rescue else CODED)
        kinds = tables.line(present, known)
        coded = _read_coded(tables, header, kinds) if kinds.any() else None
        verbatim = tables.section()
        patches = read_patches(tables, tracks.number * tracks.length)
        body = cls(coded, verbatim, patches, tables.section())
        tables.finish()
        return body


def read_patches(tables: TableReader, places: int) -> Array:
    starts, lengths = patches = tables.events(places, ValueRange("patch", 1, places))
    if patches.size and (lengths > np.diff(starts, append=places)).any():
        raise damaged("a frame's patches overlap")
    return patches


def apply_patches(patches: Array, values: Array, tracks: Array) -> None:
    starts, lengths = patches
    shifts = np.repeat(starts + lengths - np.cumsum(lengths), lengths)
    tracks[np.divmod(np.arange(len(shifts)) + shifts, tracks.shape[1])] = np.repeat(values, lengths)


def track_seeds(header: FrameHeader, seed: int) -> Array:
    seeds: Array = _seeds_from_zero(Tracks(header.count, header.samples))
    return seeds + np.uint32(seed).view(np.int32)


@lru_cache(maxsize=8)
def _seeds_from_zero(tracks: Tracks) -> Array:
    rows, pieces = np.divmod(np.arange(padded(tracks.number)), tracks.per_row)
    return dither_seeds(rows, tracks.starts[pieces])


def closed_up(values: Array, tracks: Array) -> Array:
    """The values of these tracks alone, along the last axis, padded with zeros to whole groups."""
    kept = np.zeros((*values.shape[:-1], padded(len(tracks))), values.dtype)
    kept[..., : len(tracks)] = values[..., tracks]
    return kept


def _stored_receipts(header: FrameHeader, coded: CodedTracks) -> ReceiptCodes:
    """Which tracks store each. A lossless frame has no receipts, and an exact track no error."""
    lossy = (coded.kinds != VERBATIM) & (header.method is not Method.LOSSLESS)
    erring = lossy if header.method.is_fixed_rate else lossy & (coded.signal.model.dithered > 0)
    return ReceiptCodes(white=lossy, floor=lossy & (header.version > 1), error=erring)


def _write_coded(tables: TableWriter, header: FrameHeader, coded: CodedTracks) -> None:
    modelled = coded.kinds != VERBATIM
    tables.number(coded.seed)
    coded.signal.write(tables, header.method.is_fixed_rate)
    if coded.rescued:
        coded.rescued.write(tables, fixed_rate=False)
    tables.table(coded.units.exponents, modelled)
    tables.table(coded.units.offsets, modelled)
    previous = coded.by_track(lambda model: model.sigma.codes[0])
    for codes, stored in zip(coded.receipts, _stored_receipts(header, coded), strict=True):
        tables.table(codes - previous, stored)
        previous = codes
    if coded.modes:
        coded.modes.write(tables, modelled)
    else:
        tables.number(0)
    # A spike or a wrapping phase jumps there and back, so each is added to the one before.
    jumps = coded.jumps.copy()
    jumps[1, 1:] += coded.jumps[1, :-1]
    tables.events(jumps)


def _read_coded(tables: TableReader, header: FrameHeader, kinds: Array) -> CodedTracks:
    tracks = Tracks(header.count, header.samples)
    length, modelled = tracks.length, kinds != VERBATIM
    if length < SHORTEST_CODED_TRACK:
        raise damaged("a frame models tracks that are too short for it")
    if header.version > 1:
        seed = tables.number("seed", MAX_SEED)
    else:
        seed = int(dither_seeds(np.array([header.first]), np.array([header.position]))[0])
        seed &= MAX_SEED
    seeds, usual = track_seeds(header, seed), (kinds == CODED).astype(np.int32)
    signal = CodedSignal.read(tables, usual, length, seeds, header.method.is_fixed_rate)
    rescued = None
    if len(chosen := np.flatnonzero(kinds == RESCUED)):
        present = closed_up(modelled.astype(np.int32), chosen)
        rescued = CodedSignal.read(
            tables, present, length, closed_up(seeds, chosen), fixed_rate=False
        )
    exponents = tables.line(modelled, ValueRange.around_zero("unit", MAX_EXPONENT))
    units = Units(exponents, tables.line(modelled, ValueRange.around_zero("offset", MAX_OFFSET)))
    receipts = ReceiptCodes(*np.zeros((3, len(kinds)), np.int64))
    coded = CodedTracks(kinds, seed, signal, rescued, units, receipts, None, NO_EVENTS)

    previous = coded.by_track(lambda model: model.sigma.codes[0])
    for codes, stored in zip(receipts, _stored_receipts(header, coded), strict=True):
        differences = tables.line(stored, CODE_DIFFERENCES)
        codes[:] = ValueRange("receipt", 0, MAX_CODE).check((previous + differences) * stored)
        previous = codes if header.version > 1 else previous
    modes = Modes.read(tables, modelled, length, may_fold=header.version > 1)
    jumps = tables.events(tracks.number * length, ValueRange.around_zero("jump", 2 * MAX_JUMP))
    if header.version > 1 and jumps.size:
        signs = 1 - 2 * (np.arange(jumps.shape[1]) % 2)
        jumps[1] = signs * np.cumsum(signs * jumps[1])
    ValueRange.around_zero("jump", MAX_JUMP).check(jumps[1])
    return coded._replace(modes=modes, jumps=jumps)
