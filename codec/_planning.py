"""Decides how each track of a frame travels: modelled, patched or verbatim."""

import numpy as np

from ._analysis import Analysis
from ._body import Body, Coded
from ._header import FrameHeader
from ._layout import SHORTEST_CODED_TRACK
from ._prepare import Prepared, prepare
from ._repair import Tolerance
from ._samples import Array, power_of_two
from ._schedule import BLOCK, to_code
from ._settings import Method, Settings
from ._steps import output_rounding
from ._synthesis import decode_tracks
from ._verbatim import encode_verbatim

NO_PATCHES = np.zeros((2, 0), np.int64)

_LARGEST_EXACT_INTEGER = 2**52


def verbatim_body(tracks: Array) -> Body:
    return Body(None, encode_verbatim(tracks), NO_PATCHES, b"")


def plan_body(tracks: Array, header: FrameHeader, settings: Settings, history: Array) -> Body:
    refused = _beyond_modelling(tracks, header)
    while not refused.all():
        prepared = prepare(tracks, refused, _tolerance(header))
        refused = prepared.coded[: len(tracks)] == 0
        if refused.all():
            break
        updated = history.copy()
        coded, failed = Analysis(tracks, prepared, header, settings, updated).run()
        if not failed.any():
            history[:] = updated
            verbatim = encode_verbatim(tracks[refused]) if refused.any() else b""
            body = Body(coded, verbatim, *_patches(tracks, prepared, header))
            _correct_receipts(tracks, prepared, header, body, coded)
            return body
        refused |= failed[: len(tracks)]
    return verbatim_body(tracks)


def _tolerance(header: FrameHeader) -> Tolerance:
    if not header.method.is_fixed_rate:
        # A lattice can follow the data's own grid, however few counts of noise there are.
        return Tolerance(jump=8.0, repeats=0.9)
    # Integers that repeat this often take no more bits verbatim than quantised.
    repeats = min(max(2.0 ** (1 - header.bits), 0.125), 0.5) if header.source.kind in "iu" else 0.5
    # The paper's scheme clips, so it takes out only what no sky could have caused.
    return Tolerance(jump=1000.0 if header.method is Method.PLAIN else 8.0, repeats=repeats)


def _beyond_modelling(tracks: Array, header: FrameHeader) -> Array:
    lossless = header.method is Method.LOSSLESS
    unsuited = header.is_channel or (lossless and tracks.dtype.kind not in "iu")
    refused = np.full(len(tracks), unsuited or tracks.shape[1] < SHORTEST_CODED_TRACK)
    if lossless and not unsuited and tracks.itemsize == 8:
        refused |= tracks.max(axis=1) > _LARGEST_EXACT_INTEGER
        refused |= tracks.min(axis=1) < -_LARGEST_EXACT_INTEGER
    return refused


def _patches(tracks: Array, prepared: Prepared, header: FrameHeader) -> tuple[Array, bytes]:
    """The holes, as runs of one bit pattern."""
    if not len(prepared.holed):
        return NO_PATCHES, b""
    track, t = np.nonzero(prepared.holes)
    track = prepared.holed[track]
    places, values = track * prepared.length + t, tracks[track, t].astype(header.dtype)
    patterns = values.view(f"u{values.itemsize}")
    breaks = (np.diff(places) > 1) | (patterns[1:] != patterns[:-1])
    firsts = np.flatnonzero(np.append(True, breaks))
    runs = np.array([places[firsts], np.diff(firsts, append=len(places))])
    return runs, encode_verbatim(values[None, firsts])


def _correct_receipts(
    tracks: Array, prepared: Prepared, header: FrameHeader, body: Body, coded: Coded
) -> None:
    """Decode the frame where the kernels cannot know the error: at holes, and from rounding."""
    if header.method is Method.LOSSLESS:
        return
    track, heights = prepared.jumps[0] // prepared.length, np.abs(prepared.jumps[1])
    reach = prepared.peak + np.bincount(track, heights, len(prepared.peak))
    rounded = (
        to_code(16 * output_rounding(prepared.units.offsets, reach, header)) > coded.receipts[1]
    )
    rounded[prepared.holed] = True
    unsure = np.flatnonzero(rounded & (prepared.coded > 0) & (coded.receipts[1] > 0))
    if not len(unsure):
        return
    decoded = np.empty(tracks.shape, header.dtype)
    decode_tracks(header, body, decoded)
    errors = decoded[unsure].astype(float) - tracks[unsure]
    errors /= power_of_two(prepared.units.exponents[unsure, None])
    real = prepared.live.sum(axis=1).ravel()[unsure] * BLOCK
    coded.receipts[1, unsure] = to_code(np.sqrt(np.nansum(errors**2, axis=1) / real))
