"""Decides how each track of a frame travels: modelled, patched or verbatim."""

import struct
import zlib
from dataclasses import replace

import numpy as np

from .._coders.verbatim import encode_verbatim
from .._container.header import FrameHeader
from .._container.partition import SHORTEST_CODED_TRACK, tracks_per_row
from .._dtypes import Array, power_of_two
from .._model.golomb import NO_EVENTS
from .._model.piecewise import SUBBLOCK, from_code, to_code
from .._payload.body import RESCUED, VERBATIM, Body, CodedTracks
from .._payload.decode import decode_tracks
from .._settings import Method, Settings
from .cleaning import clean_tracks
from .measured import UnservedTracksError
from .noise.running_window import History, track_quanta
from .pipeline import code_tracks
from .prepare import Prepared
from .rounding import SMOOTH_QUANTA, worse_squares
from .step_size import fits_exactly, output_rounding

# Within this many units of 0, float64 has room for any grid that float32 lanes can hold.
_SAFE_REACH = 2.0**28
# How many of each track's samples are hashed: enough to differ even with one count of noise.
_SEED_SAMPLES = 32


def verbatim_body(tracks: Array) -> Body:
    return Body(None, encode_verbatim(tracks), NO_EVENTS, b"")


def encode_body(tracks: Array, header: FrameHeader, settings: Settings, history: History) -> Body:
    refused, seed = _beyond_modelling(tracks, header), _dither_seed(tracks, header)
    earlier = history.noise.copy()
    while not refused.all():
        prepared = clean_tracks(tracks, refused, header.method, header.bits)
        refused = prepared.coded[: len(tracks)] == 0
        if refused.all():
            break
        try:
            coded = code_tracks(tracks, prepared, header, settings, history, seed)
            verbatim = encode_verbatim(tracks[refused]) if refused.any() else b""
            patches, patch_values = _patches(tracks, prepared, header)
            body = Body(coded, verbatim, patches, patch_values)
            quanta = track_quanta(history, prepared, tracks_per_row(header.samples))
            verify_by_decoding(tracks, prepared, header, body, coded, quanta)
        except UnservedTracksError as error:
            refused |= error.tracks[: len(tracks)]
            # The next frame may be using what the first attempt measured, so that stands.
            history = replace(history, noise=earlier.copy())
        else:
            return body
    return verbatim_body(tracks)


def _dither_seed(tracks: Array, header: FrameHeader) -> int:
    """A hash of the samples, so that no error repeats in another file, or in a second pass."""
    if header.method is Method.LOSSLESS:
        return 0
    # As float64, since a long double has padding bytes of any value.
    some = tracks[:, :: max(1, tracks.shape[1] // _SEED_SAMPLES)].astype("<f8", order="C")
    return zlib.crc32(some.data, zlib.crc32(struct.pack("<QI", header.position, header.first)))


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


def verify_by_decoding(
    tracks: Array,
    prepared: Prepared,
    header: FrameHeader,
    body: Body,
    coded: CodedTracks,
    quanta: Array,
) -> None:
    """Decode where the kernels cannot vouch for their error, and correct the receipts."""
    offsets = prepared.units.offsets
    reach, (places, heights) = prepared.peak, prepared.jumps
    if len(places):
        reach = reach + np.bincount(places // prepared.length, np.abs(heights), len(offsets))
    on_lattice = (coded.kinds == RESCUED) | (not header.method.is_fixed_rate)
    exact = on_lattice & (coded.by_track(lambda model: model.dithered) == 0)
    if header.method is Method.LOSSLESS:
        unsure = np.full(len(offsets), tracks.dtype.kind == "f")
    else:
        # The kernels see neither the holes nor the rounding to the output type.
        unsure = to_code(16 * output_rounding(offsets, reach, header)) > coded.receipts.error
        unsure[prepared.holed] = True
        if quanta.any():
            error = from_code(coded.receipts.error)
            unsure |= error < SMOOTH_QUANTA * quanta
            grown = to_code(np.sqrt(error**2 + quanta**2 / 12))
            coded.receipts.error[:] = np.where(unsure | exact, coded.receipts.error, grown)
        unsure = np.where(exact, np.abs(offsets) + reach > _SAFE_REACH, unsure)
    if not len(chosen := (unsure & (coded.kinds != VERBATIM)).nonzero()[0]):
        return

    decoded = np.empty(tracks.shape, header.dtype)
    decode_tracks(header, body, decoded)
    decoded, originals = decoded[chosen], tracks[chosen].astype(header.dtype, copy=False)
    patterns = f"u{decoded.itemsize}"
    failed = np.zeros(len(offsets), bool)
    failed[chosen] = exact[chosen] & (decoded.view(patterns) != originals.view(patterns)).any(
        axis=1
    )
    if failed.any():
        raise UnservedTracksError(failed)
    if header.method is not Method.LOSSLESS:
        errors = (decoded - originals) / power_of_two(prepared.units.exponents[chosen, None])
        real = prepared.live.sum(axis=1).ravel()[chosen] * SUBBLOCK
        squares = worse_squares(errors, quanta[chosen])
        coded.receipts.error[chosen] = to_code(np.sqrt(squares / real))
