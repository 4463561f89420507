"""Arrays whose white level overstates the noise that reaches the map.

Each has unit white noise in every detector, beneath something louder that its map-maker removes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._simulate import Tod
from ..sphere.patch import Map, Patch
from .focal_plane import PAIRS, FocalPlane, sweeps_over
from .noise import RATE, SIGMAS

# Its 19,000 pixels give a noise increase to 1.5% of itself, whatever the run's own patch.
PATCH = Patch.square(4096, 4)

# The rms of the shared noise, over a detector's own.
_SHARED = 3.0
_PLATE_HZ = 1.55
# The amplitude of each harmonic of the plate's rotation. The weak ones fill the white level's band.
_HARMONICS = np.array([30, 300, 10, 100, 5, 10, 3, 5, *[1] * 16])


@dataclass(frozen=True)
class Scene:
    """`clean` comes before the focal plane's pipeline, and `stokes` names the maps to judge.

    `extra_bits` is what the louder part costs a codec that codes one detector at a time.
    """

    name: str
    focal_plane: FocalPlane
    stokes: str
    extra_bits: float
    clean: Callable[[Tod], Tod] = lambda tod: tod

    def maps_of(self, tod: Tod) -> dict[str, Map]:
        maps = self.focal_plane.maps_of(self.clean(tod))
        return {name: maps["IQU".index(name)] for name in self.stokes}


def white_array(rng: np.random.Generator) -> FocalPlane:
    sweeps = sweeps_over(PATCH, rng)
    shape = (2 * PAIRS, PATCH.rings // 2 * sweeps[0].samples)
    tod = np.float32(SIGMAS[0]) * rng.standard_normal(shape, np.float32)
    return FocalPlane(PATCH, sweeps, tod, np.zeros_like(tod[::2], bool))


def shared_by_array(white: FocalPlane, rng: np.random.Generator) -> Scene:
    """The array's mean removes it from I. One template serves all, so it costs little."""
    shared = _SHARED * SIGMAS[0] * rng.standard_normal(white.background.shape[1])
    return Scene("shared", white.with_added(shared), "I", extra_bits=0)


def shared_by_pairs(white: FocalPlane, rng: np.random.Generator) -> Scene:
    """The pair differences remove it from Q and U."""
    shared = _SHARED * SIGMAS[0] * rng.standard_normal(white.flags.shape).repeat(2, axis=0)
    return Scene("pairs", white.with_added(shared), "QU", math.log2(1 + _SHARED**2) / 2)


def half_wave_plate(white: FocalPlane, rng: np.random.Generator) -> Scene:
    """The harmonics are fitted at the plate's known angle, and the fourth is demodulated."""
    detectors, samples = white.background.shape
    angle = 2 * np.pi * _PLATE_HZ / RATE * np.arange(samples)
    waves = np.exp(1j * np.outer(1 + np.arange(len(_HARMONICS)), angle))
    weights = SIGMAS[0] * _HARMONICS * np.exp(2j * np.pi * rng.random((detectors, len(waves))))
    basis = np.linalg.qr(np.vstack([waves.real, waves.imag]).T)[0].astype(np.float32)
    # Pairs take turns to measure Q and U.
    carriers = 2 * np.stack([waves[3].real, waves[3].imag]).astype(np.float32)
    carriers = carriers[np.arange(detectors) // 2 % 2]

    def demodulate(tod: Tod) -> Tod:
        return np.asarray((tod - tod @ basis @ basis.T) * carriers)

    # Measured: a short predictor cannot notch 24 lines without raising the noise between them.
    return Scene("plate", white.with_added((weights @ waves).real), "QU", 1.3, demodulate)


SCENES = (shared_by_array, half_wave_plate, shared_by_pairs)
