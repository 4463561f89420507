"""Decides how each track of a frame travels: modelled, patched or verbatim."""

import numpy as np

from ._analysis import Analysis
from ._audit import audit
from ._body import Body
from ._header import FrameHeader
from ._layout import SHORTEST_CODED_TRACK
from ._prepare import Prepared, prepare
from ._repair import Tolerance
from ._samples import Array
from ._settings import Method, Settings
from ._steps import fits_exactly
from ._tables import NO_EVENTS
from ._verbatim import encode_verbatim


def verbatim_body(tracks: Array) -> Body:
    return Body(None, encode_verbatim(tracks), NO_EVENTS, b"")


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
            verbatim = encode_verbatim(tracks[refused]) if refused.any() else b""
            body = Body(coded, verbatim, *_patches(tracks, prepared, header))
            failed = audit(tracks, prepared, header, body, coded)
            if not failed.any():
                history[:] = updated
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
    if header.is_channel or tracks.shape[1] < SHORTEST_CODED_TRACK:
        return np.ones(len(tracks), bool)
    return (
        ~fits_exactly(tracks) if header.method is Method.LOSSLESS else np.zeros(len(tracks), bool)
    )


def _patches(tracks: Array, prepared: Prepared, header: FrameHeader) -> tuple[Array, bytes]:
    """The holes, as runs of one bit pattern."""
    if not len(prepared.holed):
        return NO_EVENTS, b""
    track, t = np.nonzero(prepared.holes)
    track = prepared.holed[track]
    places, values = track * prepared.length + t, tracks[track, t].astype(header.dtype)
    patterns = values.view(f"u{values.itemsize}")
    breaks = (np.diff(places) > 1) | (patterns[1:] != patterns[:-1])
    firsts = np.flatnonzero(np.append(True, breaks))
    runs = np.array([places[firsts], np.diff(firsts, append=len(places))])
    return runs, encode_verbatim(values[None, firsts])
