"""Decides how each track of a frame travels: modelled, patched or verbatim."""

import math
import struct
import zlib

import numpy as np

from .._coders.verbatim import encode_verbatim
from .._container.header import FrameHeader
from .._container.partition import SHORTEST_CODED_TRACK, tracks_per_row
from .._dtypes import Array, power_of_two
from .._model.golomb import NO_EVENTS
from .._model.piecewise import SUBBLOCK, magnitude_of, to_code, to_codes
from .._payload.body import RESCUED, VERBATIM, Body, CodedTracks
from .._payload.decode import decode_tracks
from .._settings import Method, Settings
from .._simd.jit import brief_kernel
from .cleaning import clean_tracks
from .measured import UnservedTracksError
from .noise.running_window import History, RunningWindow, Turns, quantum_of
from .pipeline import code_tracks
from .prepare import Prepared
from .rounding import SMOOTH_QUANTA, worse_squares
from .step_size import fits_exactly, fraction_digits, output_rounding

# Within this many units of 0, float64 has room for any grid that float32 lanes can hold.
_SAFE_REACH = 2.0**28
# How many of each track's samples are hashed: enough to differ even with one count of noise.
_SEED_SAMPLES = 32


def verbatim_body(tracks: Array) -> Body:
    return Body(None, encode_verbatim(tracks), NO_EVENTS, b"")


def encode_body(tracks: Array, header: FrameHeader, settings: Settings, history: History) -> Body:
    refused, turns = _beyond_modelling(tracks, header), Turns(history)
    seed, per_row = _dither_seed(tracks, header), tracks_per_row(header.samples)
    while np.count_nonzero(refused) < len(tracks):
        prepared = clean_tracks(tracks, refused, header.method, header.bits)
        refused = prepared.coded[: len(tracks)] == 0
        if (count := np.count_nonzero(refused)) == len(tracks):
            break
        try:
            window = RunningWindow.of(history, prepared, per_row, int(settings.window))
            coded = code_tracks(tracks, prepared, header, settings, window, turns, seed)
            verbatim = encode_verbatim(tracks[refused]) if count else b""
            patches, patch_values = _patches(tracks, prepared, header)
            body = Body(coded, verbatim, patches, patch_values)
            verify_by_decoding(tracks, prepared, header, body, coded, window)
        except UnservedTracksError as error:
            refused |= error.tracks[: len(tracks)]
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
    window: RunningWindow,
) -> None:
    """Decode where the kernels cannot vouch for their error, and correct the receipts."""
    reach, (places, heights) = np.abs(prepared.units.offsets) + prepared.peak, prepared.jumps
    if len(places):
        reach += np.bincount(places // prepared.length, np.abs(heights), len(reach))
    exact, quanta = coded.by_track(lambda model: model.dithered) == 0, np.zeros(len(reach))
    if header.method.is_fixed_rate:
        exact &= coded.kinds == RESCUED
    if header.method is Method.LOSSLESS:
        unsure = (coded.kinds != VERBATIM) & (tracks.dtype.kind == "f")
    else:
        unsure = np.zeros(len(reach), bool)
        unsure[prepared.holed] = True
        _find_unsure(
            window, reach, fraction_digits(header), exact, coded.receipts.error, quanta, unsure
        )
    if not len(chosen := unsure.nonzero()[0]):
        return

    decoded = np.empty(tracks.shape, header.dtype)
    decode_tracks(header, body, decoded)
    decoded, originals = decoded[chosen], tracks[chosen].astype(header.dtype, copy=False)
    patterns = f"u{decoded.itemsize}"
    failed = np.zeros(len(reach), bool)
    failed[chosen] = exact[chosen] & (decoded.view(patterns) != originals.view(patterns)).any(
        axis=1
    )
    if failed.any():
        raise UnservedTracksError(failed)
    if header.method is not Method.LOSSLESS:
        errors = (decoded - originals) / power_of_two(prepared.units.exponents[chosen, None])
        real = prepared.live.sum(axis=1).ravel()[chosen] * SUBBLOCK
        squares = worse_squares(errors, quanta[chosen])
        coded.receipts.error[chosen] = to_codes(np.sqrt(squares / real))


@brief_kernel
def _find_unsure(
    window: RunningWindow,
    reach: Array,
    digits: int,
    exact: Array,
    errors: Array,
    quanta: Array,
    unsure: Array,
) -> None:
    """The coders see neither holes nor any later rounding. Where that is smooth, add it here."""
    for track in range(len(reach)):
        if not window.coded[track] or exact[track]:
            unsure[track] = window.coded[track] > 0 and reach[track] > _SAFE_REACH
            continue
        error, quantum = magnitude_of(errors[track]), quantum_of(window, track)
        rounding = output_rounding(reach[track], digits)
        unsure[track] |= 16 * rounding > error or error < SMOOTH_QUANTA * quantum
        if quantum and not unsure[track]:
            errors[track] = to_code(math.sqrt(error**2 + quantum**2 / 12))
        quanta[track] = quantum
