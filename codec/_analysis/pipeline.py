"""The encoder's one pipeline: white level, noise floor, either coder, and then the receipts."""

import numpy as np

from .._container.header import FrameHeader
from .._dtypes import Array
from .._model.piecewise import to_codes
from .._payload.body import CodedTracks, ReceiptCodes, track_seeds
from .._settings import Method, Settings
from .fixed_rate import LARGE_FRAME, code_at_fixed_rate
from .lattice import code_on_lattice
from .measured import MeasuredFrame
from .noise.floor import NoiseFloor, settle_floor
from .noise.readings import take_readings
from .noise.running_window import NOISE, RunningWindow, Turns, pool_white
from .noise.white_level import measure_white
from .prepare import Prepared


def code_tracks(
    tracks: Array,
    prepared: Prepared,
    header: FrameHeader,
    settings: Settings,
    window: RunningWindow,
    turns: Turns,
    seed: int,
) -> CodedTracks:
    """The history is updated, and the prepared lanes are used up."""
    fixed_rate, lossy = header.method.is_fixed_rate, header.method is not Method.LOSSLESS
    # Welch segments overlap by half. A large frame skips half to save time, unless it has a budget.
    spacing = 2 if header.method is not Method.BUDGET and len(prepared.coded) > LARGE_FRAME else 0.5
    white = measure_white(prepared, settings.band, spacing)
    readings = take_readings(prepared, settings.band, window) if lossy else None
    floor = NoiseFloor(white.level, white.level, None)
    with turns.take(NOISE) as past:
        pool_white(window, past, white.level, white.samples, white.efficiency)
        if lossy:
            floor = settle_floor(prepared, readings, white.level, window, past)
    frame = MeasuredFrame(
        header=header,
        tracks=tracks,
        prepared=prepared,
        window=window,
        turns=turns,
        white=white,
        floor=floor,
        seeds=track_seeds(header, seed),
    )

    encoded = code_at_fixed_rate(frame) if fixed_rate else code_on_lattice(frame)
    squares, harm = encoded.squared_errors, encoded.harm
    frame.give_up(~np.isfinite(squares + harm))
    variances = [
        white.level,
        np.where(harm > 0, squares / harm, floor.level),
        squares / prepared.length,
    ]
    return CodedTracks(
        kinds=encoded.kinds,
        seed=seed,
        signal=encoded.signal,
        rescued=encoded.rescued,
        units=prepared.units,
        receipts=ReceiptCodes(*to_codes(np.sqrt(variances))),
        modes=encoded.modes,
        jumps=prepared.jumps,
    )
