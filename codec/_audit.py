"""Decodes a new frame wherever the kernels cannot vouch for the error that they report."""

import numpy as np

from ._body import Body, Coded
from ._header import FrameHeader
from ._prepare import Prepared
from ._samples import Array, power_of_two
from ._schedule import BLOCK, to_code
from ._settings import Method
from ._steps import output_rounding
from ._synthesis import decode_tracks

# Within this many units of 0, float64 has room for any grid that float32 lanes can hold.
_SAFE_REACH = 2.0**28


def audit(
    tracks: Array, prepared: Prepared, header: FrameHeader, body: Body, coded: Coded
) -> Array:
    """Correct the receipts, and return which tracks claim to be exact and are not."""
    model, offsets = coded.signal.model, prepared.units.offsets
    track, heights = prepared.jumps[0] // prepared.length, np.abs(prepared.jumps[1])
    reach = prepared.peak + np.bincount(track, heights, len(offsets))
    exact = (model.dithered == 0) & (not header.method.is_fixed_rate)
    if header.method is Method.LOSSLESS:
        unsure = np.full(len(offsets), tracks.dtype.kind == "f")
    else:
        # The kernels see neither the holes nor the rounding to the output type.
        unsure = to_code(16 * output_rounding(offsets, reach, header)) > coded.receipts[1]
        unsure[prepared.holed] = True
        unsure = np.where(exact, np.abs(offsets) + reach > _SAFE_REACH, unsure)
    failed = np.zeros(len(offsets), bool)
    if not len(chosen := (unsure & (model.coded > 0)).nonzero()[0]):
        return failed

    decoded = np.empty(tracks.shape, header.dtype)
    decode_tracks(header, body, decoded)
    decoded, originals = decoded[chosen], tracks[chosen].astype(header.dtype)
    patterns = f"u{decoded.itemsize}"
    failed[chosen] = exact[chosen] & (decoded.view(patterns) != originals.view(patterns)).any(
        axis=1
    )
    errors = (decoded - originals) / power_of_two(prepared.units.exponents[chosen, None])
    real = prepared.live.sum(axis=1).ravel()[chosen] * BLOCK
    coded.receipts[1, chosen] = to_code(np.sqrt(np.nansum(errors**2, axis=1) / real))
    return failed
