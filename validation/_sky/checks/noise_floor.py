"""The codecs' promises and receipts, where the white level overstates the noise in the map."""

import math
from functools import partial

import numpy as np

from .... import codec
from ....codec.internal import Kind, peek, read_header, read_receipt, split
from .. import figures
from ..check import FLOOR_ALLOWANCE, UNDERSTATEMENT, Case, Estimate
from ..context import RunContext
from ..estimators import theory
from ..estimators.spectra import pixel_increase
from ..simulation.hidden_floors import SCENES, Scene, white_array
from ..simulation.round_trip import encode
from .size import check_size


def check_floors(context: RunContext) -> None:
    rng = context.rng("floors")
    white = white_array(rng)
    for done, make in enumerate(SCENES, 1):
        _check_scene(context, make(white, rng))
        context.workers.advance(done / len(SCENES))
    shown = [check for check in context.results.checks if check.test in ("floor", "receipt")]
    context.results.figures["floors"] = partial(figures.floors, shown)


def _check_scene(context: RunContext, scene: Scene) -> None:
    tod = scene.focal_plane.background
    control = scene.maps_of(tod)
    for settings in context.config.compared_codecs:
        blob, case = (
            encode(tod, settings),
            Case(scene.name, settings.label, scene.focal_plane.depth),
        )
        check_size(context, case, blob, tod, scene.extra_bits)
        promise, told = theory.promise(settings), _receipted_increase(blob)
        allowance = None if settings.plain else FLOOR_ALLOWANCE * promise
        for stokes, added in scene.maps_of(codec.decompress(blob) - tod).items():
            found = pixel_increase(added, control[stokes])
            # A codec that adds nothing has nothing to understate.
            share = told / found.value if found.value else 1.0
            missed = Estimate(1 - share, share * found.error / (found.value or 1))
            context.record(
                case.check("floor", stokes, found, promise, allowance, at_most=True),
                case.check("receipt", stokes, missed, UNDERSTATEMENT, at_most=True),
            )


def _receipted_increase(blob: bytes) -> float:
    """What the receipts say of a map of all the detectors."""
    frames = [record for record in split(blob) if peek(record)[0] is Kind.FRAME]
    powers = [(1 + read_receipt(frame).noise_increase) ** 2 for frame in frames]
    samples = [read_header(frame).samples for frame in frames]
    weights = np.repeat(samples, list(map(len, powers)))
    return math.sqrt(np.average(np.concatenate(powers), weights=weights)) - 1
