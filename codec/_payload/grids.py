"""Lossless tracks that travel as counts, and the way back from counts to their samples."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from .._coders.low_bits import Cells
from .._coders.verbatim import decode_verbatim, encode_verbatim
from .._container.header import FrameHeader
from .._container.partition import Tracks
from .._container.records import Bytes, damaged
from .._dtypes import Array
from .._model.golomb import NO_EVENTS, TableReader, TableWriter, ValueRange
from .body import apply_patches, read_patches

ON_GRID, DIVIDES, SINGLE_RESULT, SINGLE_STEPS = 1, 2, 4, 8
"""The flags in a track's form. The last two round the result, or every step, to float32."""
SPLIT = 16
"""The form of floats whose counts are cells, with low bits to follow."""
MAX_COUNT = 1 << 28
MAX_STEP = MAX_CORRECTION = 1 << 50
# A float64 is stored in two parts, of which the low one is 0 if it came from a float32.
LOW_BITS = 29


def can_have_grids(source: np.dtype[Any]) -> bool:
    return source.kind in "iu" or source in (np.float32, np.float64)


class Grids(NamedTuple):
    """A place is track × length + time."""

    forms: Array
    """0 for a track that holds its own samples."""
    terms: Array
    """Lines: step and remainder for integers. For floats, zero, gain and offset, or `Cells`."""
    corrections: Array
    """Track × length + a rank among its distinct counts, and what to add to that bit pattern."""
    low_bits: Bytes
    patches: Array
    """Places, and the lengths of the runs that start there."""
    patch_values: Array

    def body_header(self, header: FrameHeader) -> FrameHeader:
        if header.source.kind == "f" and self.forms.all():
            return replace(header, source=np.dtype(np.int32))
        return header

    def restore(self, counts: Array, out: Array) -> None:
        """From the body's tracks to the frame's."""
        if out.dtype.kind == "f":
            self._restore_floats(counts, out)
        else:
            steps, remainders = self.terms.astype(out.dtype)[:, :, None]
            np.multiply(counts, np.maximum(steps, 1), out=out)
            out += remainders
        apply_patches(self.patches, self.patch_values, out)

    def _restore_floats(self, counts: Array, out: Array) -> None:
        length, low_bits = counts.shape[1], memoryview(self.low_bits)
        edges = np.searchsorted(self.corrections[0], np.arange(len(counts) + 1) * length)
        for track, form in enumerate(self.forms.tolist()):
            row, terms = counts[track], self.terms[:, track]
            if form and not -MAX_COUNT <= row.min() <= row.max() <= MAX_COUNT:
                raise damaged("a frame has an impossible count")
            if form == SPLIT:
                low_bits = low_bits[Cells(*terms).restore(row, low_bits, out[track]) :]
                continue
            values = grid_values(row, form, terms) if form else row
            places, changes = self.corrections[:, edges[track] : edges[track + 1]]
            if len(places):
                _correct(values, count_ranks(row), places % length, changes)
            out[track] = values
        if low_bits:
            raise damaged("a frame has low bits that nothing uses")

    def parts(self) -> list[Bytes]:
        tables, present = TableWriter(), self.forms > 0
        tables.table(self.forms)
        if self.terms.dtype.kind == "f":
            patterns = self.terms.view(np.int64)
            tables.table(patterns >> LOW_BITS, 3 * present)
            tables.table(patterns & ((1 << LOW_BITS) - 1), 3 * present)
            tables.events(self.corrections)
            tables.section(self.low_bits)
        else:
            tables.table(self.terms, 2 * present)
        tables.events(self.patches)
        tables.section(encode_verbatim(self.patch_values[None]) if self.patches.size else b"")
        return tables.parts()

    @classmethod
    def read(cls, header: FrameHeader, data: Bytes) -> Self:
        source, tracks = header.source, Tracks(header.count, header.samples)
        if not can_have_grids(source):
            raise damaged(f"a frame of {source.name} samples claims grids")
        tables, places = TableReader(data), tracks.number * tracks.length
        known = ValueRange("form of grid", 0, SPLIT if source.kind == "f" else ON_GRID)
        forms = tables.line(np.ones(tracks.number), known)
        present, corrections = forms > 0, NO_EVENTS
        low_bits: Bytes = b""
        if not (forms[present] & (ON_GRID | SPLIT)).all():
            raise known.broken()
        if source.kind == "f":
            reach = 1 << (63 - LOW_BITS)
            high = tables.table(3, 3 * present, ValueRange("grid", -reach, reach - 1))
            low = tables.table(3, 3 * present, ValueRange("grid", 0, (1 << LOW_BITS) - 1))
            terms = (high << LOW_BITS | low).view(np.float64)
            sound = np.isfinite(terms).all(axis=0) & (terms[1] != 0)
            for track in np.flatnonzero(sound & (forms == SPLIT)):
                sound[track] = Cells(*terms[:, track]).are_possible(source)
            corrections = tables.events(
                places, ValueRange.around_zero("correction", MAX_CORRECTION)
            )
            if not (forms[corrections[0] // tracks.length] & ON_GRID).all():
                raise damaged("a frame corrects a track that has no grid")
            low_bits = tables.section()
        else:
            limits = ValueRange("grid", 0, min(MAX_STEP, np.iinfo(source).max))
            terms = tables.table(2, 2 * present, limits)
            sound = terms[1] < terms[0]
        if not sound[present].all():
            raise damaged("a frame has an impossible grid")
        starts, _ = patches = read_patches(tables, places)
        section, values = tables.section(), np.empty(0, source)
        tables.finish()
        if len(starts):
            values = decode_verbatim(section, (1, len(starts)), source)[0]
        elif section:
            raise damaged("a frame has a section that nothing uses")
        return cls(forms, terms, corrections, low_bits, patches, values)


def grid_values(counts: Array, form: int, terms: Array) -> Array:
    """Each step is one IEEE operation, so every CPU gives the same bits."""
    zero, gain, offset = terms
    values: Array = counts.astype(np.float64)
    scale = np.divide if form & DIVIDES else np.multiply
    for operation, term in ((np.add, zero), (scale, gain), (np.add, offset)):
        operation(values, term, out=values)
        if form & SINGLE_STEPS:
            values[:] = values.astype(np.float32)
    return values.astype(np.float32) if form & SINGLE_RESULT else values


def count_ranks(counts: Array) -> Array:
    """For each of a track's counts, the number of distinct counts below it."""
    above = counts.astype(np.int64) - int(counts.min())
    # A histogram is quicker than a sort, unless it is mostly empty.
    if above.max() > 8 * len(counts):
        return np.unique(above, return_inverse=True)[1]
    ranks: Array = (np.cumsum(np.bincount(above) > 0) - 1)[above]
    return ranks


def _correct(values: Array, ranks: Array, corrected: Array, changes: Array) -> None:
    if corrected[-1] > ranks.max():
        raise damaged("a frame corrects a count that it does not have")
    patterns = values.view(f"i{values.itemsize}")
    by_rank = np.zeros(len(values), patterns.dtype)
    by_rank[corrected] = changes
    patterns += by_rank[ranks]
