"""Raw conditions: an array is compressed as it is read out, and only then cleaned."""

from functools import partial

import numpy as np

from .... import codec
from ....codec import Settings
from .. import figures
from ..check import POWER_ALLOWANCE, Case
from ..context import RunContext
from ..estimators.spectra import fit_amplitude, noise_increase, spectra_of, worst_amplitude
from ..simulation.focal_plane import FocalPlane, build_focal_plane
from ..simulation.noise import REAL
from ..simulation.observe import Observation
from ..simulation.round_trip import encode, round_trips
from ..sphere.patch import CHANNELS, Map, Patch
from ..sphere.sht import SpectrumEstimator
from .size import check_size

NAME = "raw"
# An array's timestreams are held whole, which bounds the patch.
_LARGEST_AREA = 16.0
# The paper's claim for 3 bits, which the default codec has to keep on raw data too.
_THREE_BIT_LIMIT = 0.02
# Leakage is sought with a sky this much brighter: still far below a sample's noise.
_LEAKAGE_SKY_FACTOR = 10
# The ℓ below which the noise is checked apart, since atmosphere would do its harm there.
_LARGE_SCALES = 2000


def check_raw(context: RunContext) -> None:
    patch = Patch.square(context.config.nside, min(context.config.area, _LARGEST_AREA))
    focal_plane, sky = build_focal_plane(patch, context.rng(NAME)), patch.crop(context.sky)
    context.workers.advance(1 / 3)
    _check_increase(context, focal_plane, sky)
    context.workers.advance(2 / 3)
    unpolarised = sky * np.array([_LEAKAGE_SKY_FACTOR, 0, 0], np.float32)[:, None, None]
    _check_leakage(context, focal_plane, unpolarised)


def _check_increase(context: RunContext, focal_plane: FocalPlane, sky: Map) -> None:
    estimator = SpectrumEstimator(focal_plane.patch, context.config.lmax, context.workers.threads)
    band = context.config.band
    tod = focal_plane.read_out(sky)
    added = {}
    for settings in context.config.compared_codecs:
        blob = encode(tod, settings)
        check_size(context, Case(NAME, settings.label), blob, tod)
        # The pipeline is linear, so the maps of the errors are the data's less the control's.
        added[settings.label] = focal_plane.maps_of(codec.decompress(blob) - tod)
    noise = focal_plane.maps_of(focal_plane.background)
    hits = np.full(focal_plane.patch.shape, focal_plane.depth, np.float32)
    observed = Observation(hits, noise, added)
    lowest_ms = [min(REAL.lowest_m(stokes), band[0]) for stokes in range(3)]
    control, spectra = spectra_of(estimator, observed, None, lowest_ms)

    large = (2, min(_LARGE_SCALES, band[0]))
    for settings in context.config.compared_codecs:
        case, mine = Case(NAME, settings.label, focal_plane.depth), spectra[settings.label]
        limit = settings.max_noise or _THREE_BIT_LIMIT
        allowance = _allowance(settings, POWER_ALLOWANCE * limit)
        for at, channel in enumerate(CHANNELS):
            found = noise_increase(
                estimator, mine.high_m[at], control.high_m[at], band, lowest_ms[at]
            )
            context.record(case.check("increase", channel, found, limit, allowance, at_most=True))
            found = noise_increase(estimator, mine.all_m[at], control.all_m[at], large, 0)
            context.record(
                case.check("large scales", channel, found, limit, allowance, at_most=True)
            )

    binned = partial(estimator.bin, edges=estimator.edges(2, context.config.lmax))
    shown = {label: binned(mine.all_m) for label, mine in spectra.items()}
    painter = partial(figures.differences, binned(control.all_m), shown)
    context.results.figures[f"differences {NAME}"] = painter


def _check_leakage(context: RunContext, focal_plane: FocalPlane, unpolarised: Map) -> None:
    tod = focal_plane.read_out(unpolarised)
    sums, _ = focal_plane.reduce(tod)
    temperature = focal_plane.maps_of(tod - focal_plane.background)[0]
    trips = round_trips(tod, context.config.compared_codecs)
    for settings, (label, decoded) in zip(context.config.compared_codecs, trips, strict=True):
        error_sums, error_differences = focal_plane.reduce(decoded - tod)
        _, q, u = focal_plane.make_maps(error_sums, error_differences)
        found = {
            "sky into Q": fit_amplitude(temperature, q),
            "sky into U": fit_amplitude(temperature, u),
            "atmosphere, worst pair": worst_amplitude(sums, error_differences),
        }
        case, allowance = Case(NAME, label, focal_plane.depth), _allowance(settings, 0)
        context.record(*(case.check("leakage", s, e, 0, allowance) for s, e in found.items()))


def _allowance(settings: Settings, allowance: float) -> float | None:
    """The plain codec promises nothing on raw data: it shows why it is not the default."""
    return None if settings.plain else allowance
