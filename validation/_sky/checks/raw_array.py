"""Raw conditions: an array is compressed as it is read out, and only then cleaned."""

from functools import partial

import numpy as np

from ....codec import Settings
from ..._simulate import Tod
from .. import figures
from ..check import POWER_ALLOWANCE, Case, Estimate
from ..context import Lab
from ..estimators.estimates import noise_increase, share_of
from ..estimators.spectra import spectra_of
from ..simulation.focal_plane import Array, build_array
from ..simulation.noise import REAL
from ..simulation.observe import Observation
from ..simulation.round_trip import round_trips
from ..sphere.patch import CHANNELS, Map, Patch
from ..sphere.sht import Analyser

NAME = "raw"
# An array's timestreams are held whole, which bounds the patch.
_LARGEST_AREA = 16.0
# The paper's claim for 3 bits, which the default codec has to keep on raw data too.
_CLAIM = 0.02
# Leakage is sought with a sky this much brighter: still far below a sample's noise.
_BRIGHTER = 10
_LARGE_SCALES = 2000


def check_raw(lab: Lab) -> None:
    patch = Patch.square(lab.plan.nside, min(lab.plan.area, _LARGEST_AREA))
    array, sky = build_array(patch, lab.rng(NAME)), patch.crop(lab.sky)
    lab.workers.advance(1 / 3)
    _check_increase(lab, array, sky)
    lab.workers.advance(2 / 3)
    _check_leakage(lab, array, sky * np.array([_BRIGHTER, 0, 0], np.float32)[:, None, None])


def _check_increase(lab: Lab, array: Array, sky: Map) -> None:
    analyser, band = Analyser(array.patch, lab.plan.lmax, lab.workers.threads), lab.plan.band
    tod = array.read_out(sky)
    # The pipeline is linear, so the maps of the errors are those of the data less the control's.
    added = {
        label: array.make_maps(*array.reduce(decoded - tod))
        for label, decoded in round_trips(tod, lab.plan.rivals)
    }
    noise = array.make_maps(*array.reduce(array.background))
    seen = Observation(np.full(array.patch.shape, array.depth, np.float32), noise, added)
    lowest_ms = [min(REAL.lowest_m(stokes), band[0]) for stokes in range(3)]
    control, spectra = spectra_of(analyser, seen, None, lowest_ms)

    large = (2, min(_LARGE_SCALES, band[0]))
    for settings in lab.plan.rivals:
        case, mine = Case(NAME, settings.label, array.depth), spectra[settings.label]
        limit = settings.max_noise or _CLAIM
        allowance = _allowance(settings, POWER_ALLOWANCE * limit)
        for at, channel in enumerate(CHANNELS):
            pair = mine.discounted[at], control.discounted[at]
            found = noise_increase(analyser, *pair, band, lowest_ms[at])
            lab.record(case.check("increase", channel, found, limit, allowance, at_most=True))
            found = noise_increase(analyser, mine.alone[at], control.alone[at], large, 0)
            lab.record(case.check("large scales", channel, found, limit, allowance, at_most=True))

    binned = partial(analyser.bin, edges=analyser.edges(2, lab.plan.lmax))
    shown = {label: binned(mine.alone) for label, mine in spectra.items()}
    painter = partial(figures.differences, binned(control.alone), shown)
    lab.findings.figures[f"differences {NAME}"] = painter


def _check_leakage(lab: Lab, array: Array, unpolarised: Map) -> None:
    tod = array.read_out(unpolarised)
    sums, _ = array.reduce(tod)
    temperature = array.make_maps(*array.reduce(tod - array.background))[0]
    trips = round_trips(tod, lab.plan.rivals)
    for settings, (label, decoded) in zip(lab.plan.rivals, trips, strict=True):
        errors = array.reduce(decoded - tod)
        _, q, u = array.make_maps(*errors)
        found = {"sky into Q": share_of(temperature, q), "sky into U": share_of(temperature, u)}
        found["atmosphere, worst pair"] = _worst_pair(array, sums, errors[1])
        case, allowance = Case(NAME, label, array.depth), _allowance(settings, 0)
        lab.record(*(case.check("leakage", s, e, 0, allowance) for s, e in found.items()))


def _worst_pair(array: Array, sums: Tod, differences: Tod) -> Estimate:
    """The most significant share of a pair's sum in the error of its difference."""
    scans = (-1, array.sweeps[0].samples)
    pairs = zip(sums, differences, strict=True)
    shares = [share_of(s.reshape(scans), d.reshape(scans)) for s, d in pairs]
    return max(shares, key=lambda share: abs(share.value) / (share.error or 1))


def _allowance(settings: Settings, allowance: float) -> float | None:
    """The plain codec promises nothing on raw data: it shows why it is not the default."""
    return None if settings.plain else allowance
