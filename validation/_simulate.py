"""A simulated detector array, in units of its white level, with what makes real data hard."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ._measures import Floats, row_groups

Tod = NDArray[np.float32]

# The amplitudes and rates here are round figures of a plausible size, not fits to a telescope.

# A knee is where a spectrum crosses the white level. Below _FLAT_BELOW it stops rising. All in Hz.
_SKY_KNEE, _OWN_KNEE, _FLAT_BELOW = 3.0, 0.1, 0.005
# The slope of the power spectrum of a thin turbulent layer.
_KOLMOGOROV = 8 / 3
# The rms of the detectors' offsets.
_OFFSET = 1000.0
# A fourth-order Butterworth filter with its corner at 63 Hz for 200 Hz sampling.
_FILTER_ORDER, _FILTER_CORNER = 4, 0.315
_PLATE_HZ = 2.0
# The amplitude of each harmonic of the plate's rotation.
_PLATE_HARMONICS = {1: 20.0, 2: 200.0, 4: 100.0, 6: 10.0}
# Samples between glitches, the range of their heights, and their time constant in samples.
_GLITCH_SPACING, _GLITCH_HEIGHTS, _GLITCH_DECAY = 20_000, (5.0, 100.0), 3.0
# The planet's height, the beam's σ in samples, and the samples between crossings.
_PLANET_PEAK, _BEAM_SAMPLES, _SWEEP_SAMPLES = 100.0, 6.0, 4000


def simulate(
    detectors: int,
    samples: int,
    *,
    rate: float = 152.6,
    seed: int = 0,
    atmosphere: bool = True,
    glitches: bool = False,
    planet: bool = False,
    hwp: bool = False,
    anti_alias: bool = False,
) -> Tod:
    """Simulate an array of detectors whose white level is about 1.

    Each part has its own random numbers, so switching on glitches, planet or hwp only adds to the
    array that the same seed gives without them.

    Args:
        detectors: The number of rows.
        samples: The length of each row.
        rate: The sample rate in Hz.
        seed: Decides every random number.
        atmosphere: Sky common to the array, with each detector's gain and five weaker patterns over
            the focal plane, and each detector's own 1/f noise and offset. Without it, white noise.
        glitches: Cosmic-ray hits of 5 to 100, with exponential tails.
        planet: A source of 100 at most, which each detector crosses at its own times.
        hwp: Harmonics of a half-wave plate, the strongest near 200, with each detector's amplitude
            and phase.
        anti_alias: The noise has passed the read-out's low-pass filter.

    Returns:
        A (detectors, samples) float32 array.
    """
    layout, noise, sky, plate, hits = np.random.default_rng(seed).spawn(5)
    if not detectors or not samples:
        return np.empty((detectors, samples), np.float32)
    x, y = layout.uniform(-1, 1, (2, detectors))
    tod = _noise(noise, detectors, samples, rate, drift=atmosphere, filtered=anti_alias)
    if atmosphere:
        _add_modes(tod, *_atmosphere(sky, x, y, samples, rate))
    if hwp:
        _add_modes(tod, *_half_wave_plate(plate, detectors, samples, rate))
    if planet:
        _add_planet(tod, x, y)
    if glitches:
        _add_glitches(hits, tod)
    return tod


def _noise(
    rng: np.random.Generator, detectors: int, samples: int, rate: float, drift: bool, filtered: bool
) -> Tod:
    tod = rng.standard_normal((detectors, samples), np.float32)
    if drift or filtered:
        length = fft.next_fast_len(samples, real=True)
        f = fft.rfftfreq(length)
        power = np.ones_like(f)
        if drift:
            power += _OWN_KNEE / np.hypot(f * rate, _FLAT_BELOW)
        if filtered:
            # The filter acts before sampling, so what it lets past Nyquist folds back.
            power *= sum(1 / (1 + (g / _FILTER_CORNER) ** (2 * _FILTER_ORDER)) for g in (f, 1 - f))
        shape = np.sqrt(power).astype(np.float32)
        for rows in row_groups(detectors, samples // 8):
            tod[rows] = fft.irfft(fft.rfft(tod[rows], length) * shape, length)[:, :samples]
    return tod


def _atmosphere(
    rng: np.random.Generator, x: Floats, y: Floats, samples: int, rate: float
) -> tuple[Floats, Floats]:
    gains = 1 + 0.1 * rng.standard_normal(len(x))
    patterns = np.stack([x**0, x / 5, y / 5, x * x / 20, x * y / 20, y * y / 20], axis=1)
    # Longer than needed, so that the end does not come back to the start.
    length = fft.next_fast_len(2 * samples, real=True)
    knee = min(_SKY_KNEE, rate / 50)
    shape = (knee / np.hypot(fft.rfftfreq(length, 1 / rate), _FLAT_BELOW)) ** (_KOLMOGOROV / 2)
    sky = fft.irfft(fft.rfft(rng.standard_normal((patterns.shape[1], length))) * shape, length)
    weights = np.column_stack([gains[:, None] * patterns, _OFFSET * rng.standard_normal(len(x))])
    return weights, np.vstack([sky[:, :samples], np.ones(samples)])


def _half_wave_plate(
    rng: np.random.Generator, detectors: int, samples: int, rate: float
) -> tuple[Floats, Floats]:
    time = np.arange(samples) / rate
    # No motor turns evenly: the angle wanders by a few degrees in a minute.
    angle = 2 * np.pi * min(_PLATE_HZ, rate / 75) * time + 0.05 * np.sin(2 * np.pi * time / 61)
    waves = np.exp(1j * np.outer(list(_PLATE_HARMONICS), angle))
    size = (detectors, len(_PLATE_HARMONICS))
    amplitudes = np.array(list(_PLATE_HARMONICS.values())) * rng.uniform(0.7, 1.3, size)
    weights = amplitudes * np.exp(2j * np.pi * rng.random(size))
    return np.hstack([weights.real, weights.imag]), np.vstack([waves.real, waves.imag])


def _add_modes(tod: Tod, weights: Floats, templates: Floats) -> None:
    weights32, templates32 = weights.astype(np.float32), templates.astype(np.float32)
    for rows in row_groups(len(tod), tod.shape[1] // 8):
        tod[rows] += weights32[rows] @ templates32


def _add_planet(tod: Tod, x: Floats, y: Floats) -> None:
    samples = tod.shape[1]
    sweep = min(_SWEEP_SAMPLES, samples)
    reach = np.arange(-5 * _BEAM_SAMPLES, 5 * _BEAM_SAMPLES + 1)
    peaks = _PLANET_PEAK * np.exp(-2 * y[:, None] ** 2)
    for index, start in enumerate(range(0, samples, sweep)):
        centres = (start + sweep * (0.5 + 0.1 * x * (-1) ** index))[:, None]
        at = np.rint(centres) + reach
        beam = peaks * np.exp(-0.5 * ((at - centres) / _BEAM_SAMPLES) ** 2)
        _add_at(tod, np.arange(len(tod)), at.astype(np.int64), beam)


def _add_glitches(rng: np.random.Generator, tod: Tod) -> None:
    count = max(1, tod.size // _GLITCH_SPACING)
    rows, starts = (rng.integers(size, size=count) for size in tod.shape)
    low, high = np.log(_GLITCH_HEIGHTS)
    heights = np.exp(rng.uniform(low, high, size=(count, 1)))
    lags = np.arange(int(10 * _GLITCH_DECAY))
    _add_at(tod, rows, starts[:, None] + lags, heights * np.exp(-lags / _GLITCH_DECAY))


def _add_at(tod: Tod, rows: NDArray[np.int64], at: NDArray[np.int64], values: Floats) -> None:
    """Add values[i] to detector rows[i] at the samples at[i], where those exist."""
    inside = (at >= 0) & (at < tod.shape[1])
    np.add.at(tod, (np.broadcast_to(rows[:, None], at.shape)[inside], at[inside]), values[inside])
