"""From a frame's body to its samples."""

import numpy as np

from .._coders.dpcm import decode_fixed_rate
from .._coders.ectcq import decode_lattice
from .._coders.verbatim import decode_verbatim
from .._container.header import FrameHeader
from .._container.partition import Tracks
from .._container.records import damaged
from .._dtypes import Array, power_of_two
from .._model.interleave import by_track, copy_tracks, from_lanes
from .._simd.workspace import Workspace
from .body import RESCUED, VERBATIM, Body, CodedTracks, apply_patches, closed_up
from .common_modes import NO_MODES, add_modes, shared_signal

_WHOLE = Workspace()
_TRACKS = Workspace()
_DECODED = Workspace()
_RESCUED = Workspace()


def decode_tracks(header: FrameHeader, body: Body, out: Array) -> None:
    """Into (tracks, length) of the header's type."""
    verbatim = np.arange(len(out))
    if body.coded:
        verbatim = verbatim[body.coded.kinds[: len(out)] == VERBATIM]
        if out.dtype in (np.float32, np.float64):
            _decode_coded(header, body.coded, out)
        else:
            _decode_coded(header, body.coded, whole := _WHOLE.array(out.shape, np.float64))
            out[:] = whole
    if len(verbatim):
        out[verbatim] = decode_verbatim(body.verbatim, (len(verbatim), out.shape[1]), header.source)
    starts, _ = body.patches
    if len(starts):
        values = decode_verbatim(body.patch_values, (1, len(starts)), header.dtype)[0]
        apply_patches(body.patches, values, out)
    if bool(len(verbatim)) != bool(body.verbatim) or bool(len(starts)) != bool(body.patch_values):
        raise damaged("a frame has a section that nothing uses")


def decode_rows(header: FrameHeader, body: Body, out: Array) -> None:
    tracks = Tracks(header.count, header.samples)
    if tracks.per_row == 1:
        decode_tracks(header, body, out)
    else:
        pieces = _TRACKS.array((tracks.number, tracks.length), header.dtype)
        decode_tracks(header, body, pieces)
        tracks.join(pieces, out)


def _decode_coded(header: FrameHeader, coded: CodedTracks, out: Array) -> None:
    templates, weights = NO_MODES, NO_MODES
    if coded.modes:
        templates = coded.modes.decode(out.shape[1])
        weights = coded.modes.weights.values()
    model, escapes, codes = coded.signal
    if header.method.is_fixed_rate:
        lanes = decode_fixed_rate(codes, escapes, model, header.bits, header.gamma)
        if coded.modes:
            add_modes(lanes, templates, weights, lanes)
        if coded.rescued:
            model, escapes, codes = coded.rescued
            tracks = np.flatnonzero(coded.kinds == RESCUED)
            shared = (
                shared_signal(templates, closed_up(weights, tracks)) if coded.modes else NO_MODES
            )
            rescued = decode_lattice(codes, escapes, shared, model, _RESCUED)
            copy_tracks(rescued, np.arange(len(tracks)), 0, lanes, tracks)
    else:
        shared = shared_signal(templates, weights) if coded.modes else NO_MODES
        lanes = decode_lattice(codes, escapes, shared, model, _DECODED)
    if not coded.jumps.size:
        from_lanes(lanes, coded.units, out)
        return

    track, t = np.divmod(coded.jumps[0], model.length)
    jumpy, index = np.unique(track, return_inverse=True)
    baseline = np.zeros((len(jumpy), model.length), np.int64)
    baseline[:, 0] = coded.units.offsets[jumpy]
    baseline[index, t] += coded.jumps[1]
    samples = np.cumsum(baseline, axis=1).astype(float) + lanes[by_track(jumpy)][:, : model.length]
    from_lanes(lanes, coded.units, out)
    out[jumpy] = samples * power_of_two(coded.units.exponents[jumpy, None])
