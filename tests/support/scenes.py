"""Arrays whose true noise is known, each of a kind that fools an estimate of the white level.

    scene = SCENES["pulse_tube"](detectors=16, samples=8192, seed=3, spacing=0.012)
    scene.noise_increase(decoded)

Frequencies are fractions of the sample rate, times are in samples, and heights are in units of the
noise. Nothing here uses todpack, so a scene can judge both the codec and the measures.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps

import numpy as np
from scipy import fft, signal

SCENES = {}
# Where a map's signal lies, for the scenes whose noise is lowest there.
SCIENCE_BAND = (0.004, 0.02)


@dataclass(frozen=True)
class Scene:
    """`floor` is the true rms, or mean(1 / rms²)^−½ where that changes in time.

    `added` turns an error into each detector's added variance, over that of the true noise.
    """

    data: np.ndarray
    floor: float
    added: Callable[[np.ndarray], np.ndarray]

    def noise_increase(self, decoded):
        return np.sqrt(1 + self.added(decoded - self.data.astype(np.float64))) - 1


def _scene(build):
    @wraps(build)
    def make(detectors=64, samples=16384, seed=0, **parameters):
        rng = np.random.default_rng(seed)
        return build(rng.standard_normal((detectors, samples)), rng, **parameters)

    SCENES[build.__name__] = make
    return make


def _steady(data, floor=1.0):
    return Scene(data, floor, lambda error: np.mean(np.square(error / floor), axis=1))


def _changing(data, sigma):
    """A map weights each sample by its inverse variance."""
    weight = np.broadcast_to(sigma**-2.0, data.shape)
    return Scene(
        data,
        weight.mean() ** -0.5,
        lambda error: np.square(error * weight).sum(axis=1) / weight.sum(axis=1),
    )


def _coloured(noise, power):
    def in_band(tod):
        spectrum = fft.rfft(tod, norm="ortho")
        return np.mean(np.abs(spectrum[:, band]) ** 2, axis=1)

    frequency = fft.rfftfreq(noise.shape[1])
    band = (frequency > SCIENCE_BAND[0]) & (frequency < SCIENCE_BAND[1])
    level = power(frequency[band]).mean()
    data = fft.irfft(fft.rfft(noise) * np.sqrt(power(frequency)), noise.shape[1])
    return Scene(data, np.sqrt(level), lambda error: in_band(error) / level)


def _harmonics(rng, shape, fundamental, heights):
    """`heights` has a column for each harmonic. Each detector has phases of its own."""
    orders = np.arange(1, np.shape(heights)[-1] + 1)
    waves = np.exp(2j * np.pi * fundamental * np.outer(orders, np.arange(shape[1])))
    return ((heights * np.exp(2j * np.pi * rng.random((shape[0], len(orders))))) @ waves).real


@_scene
def white(noise, rng):
    return _steady(noise)


@_scene
def chopped_calibrator(noise, rng, height=1000, frequency=0.0393, lag=1.0):
    """A trapezoid, seen through the detector's time constant and an anti-aliasing filter."""
    orders = np.arange(1, int(0.5 / frequency) + 1)
    at = orders * frequency
    trapezoid = 4 / np.pi * (orders % 2) / orders * np.sinc(0.11 * orders)
    response = trapezoid / (1 + 2j * np.pi * at * lag) / np.sqrt(1 + (at / 0.42) ** 24)
    wave = (response @ np.exp(2j * np.pi * np.outer(at, np.arange(noise.shape[1])))).imag
    return _steady(noise + height * np.outer(rng.uniform(0.7, 1.3, len(noise)), wave))


@_scene
def pulse_tube(noise, rng, spacing=0.00917, height=1.0):
    heights = height * rng.uniform(0.3, 1, (len(noise), int(0.45 / spacing)))
    return _steady(noise + _harmonics(rng, noise.shape, spacing, heights))


@_scene
def half_wave_plate(noise, rng, spin=0.01015, height=300, tail=1.0):
    """Strong second and fourth harmonics, and weak ones up to the 24th."""
    strong = height / np.array([10, 1, 30, 3, 60, 30, 100, 60])
    return _steady(noise + _harmonics(rng, noise.shape, spin, np.r_[strong, np.full(16, tail)]))


@_scene
def common_noise(noise, rng, height=3.0, modes=1, spread=0.0):
    """White noise that the whole array shares. The first mode's couplings vary by `spread`."""
    couplings = rng.standard_normal((len(noise), modes))
    couplings[:, 0] = 1 + spread * couplings[:, 0]
    return _steady(noise + height * couplings @ rng.standard_normal((modes, noise.shape[1])))


@_scene
def pair_noise(noise, rng, height=3.0, shuffled=False):
    """White noise that pairs share. They are neighbours unless `shuffled`."""
    rows = rng.permutation(len(noise)) if shuffled else np.arange(len(noise))
    return _steady(noise + height * rng.standard_normal(noise.shape)[rows // 2])


@_scene
def excess_noise(noise, rng, excess=9.0, knee=0.08, cutoff=0.3):
    """A bump above the science band, as a transition-edge sensor has."""
    return _coloured(
        noise, lambda f: (1 + excess * f**2 / (f**2 + knee**2)) / (1 + (f / cutoff) ** 4)
    )


@_scene
def rising_noise(noise, rng, knee=0.058):
    """What deconvolving a time constant leaves."""
    return _coloured(noise, lambda f: 1 + (f / knee) ** 2)


@_scene
def scan_noise(noise, rng, period=600, depth=10.0, loud_share=0.6):
    """Noise that is `depth` times louder for a part of every scan."""
    phase = np.arange(noise.shape[1]) / period % 1
    sigma = np.where(phase < loud_share, float(depth), 1.0)
    return _changing(sigma * noise, sigma)


@_scene
def noise_step(noise, rng, depth=4.0, at=0.4):
    sigma = np.where(np.arange(noise.shape[1]) < at * noise.shape[1], 1.0, depth)
    return _changing(sigma * noise, sigma)


@_scene
def phase_wrap(noise, rng, counts=30.0, reach=20.0):
    """16-bit phases that drift within `reach` of their wrap. An analysis unwraps them."""
    drift = 0.1 * rng.standard_normal(noise.shape[1]).cumsum()
    phase = counts * (noise + drift + np.linspace(-reach, reach, len(noise))[:, None])
    data = (np.rint(phase).astype(np.int64) + 2**15).astype(np.int16)

    def added(error):
        return np.mean(np.square(error - 2**16 * np.rint(error / 2**16)), axis=1) / counts**2

    return Scene(data, counts, added)


@_scene
def planet_raster(noise, rng, period=200, peak=1e4, width=4.0, jitter=0.0):
    """Judged between the crossings. With `jitter`, a share of the period, they make no lines."""
    time = np.arange(noise.shape[1])
    turn, phase = np.divmod(time + period * rng.random((len(noise), 1)), period)
    shifts = jitter * rng.uniform(-0.5, 0.5, (len(noise), int(turn.max()) + 1))
    centre = period * (0.5 + np.take_along_axis(shifts, turn.astype(int), axis=1))
    widths = np.abs(phase - centre) / width
    data = noise + peak * np.exp(-(widths**2) / 2)
    return Scene(data, 1.0, lambda error: np.mean(error**2, axis=1, where=widths > 10))


@_scene
def glitches(noise, rng, every=1000, peak=1e3, decay=3.0):
    """Cosmic rays, each in one detector."""
    hits = (rng.random(noise.shape) < 1 / every) * peak * rng.random(noise.shape)
    return _steady(noise + signal.lfilter([1], [1, -np.exp(-1 / decay)], hits))


@_scene
def common_mode_removed(noise, rng):
    """The rows sum to zero, which must not be taken for shared noise."""
    return _steady(noise - noise.mean(axis=0))


@_scene
def copied_detector(noise, rng, copies=1):
    noise[1 : 1 + copies] = noise[0]
    return _steady(noise)


@_scene
def summed_detectors(noise, rng, terms=2):
    """The last row is a sum of the first few, scaled to the same noise."""
    noise[-1] = noise[:terms].sum(axis=0) / np.sqrt(terms)
    return _steady(noise)
