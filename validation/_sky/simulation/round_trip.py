"""The one way in which simulated data meets the product: its compress and decompress."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from .... import codec
from ....codec.internal import TRACK_SAMPLES, Kind, peek, relabel, split
from ..._measures import Floats
from ..._simulate import Tod
from .noise import complex_normal

PLAIN = tuple(codec.Settings(bits, plain=True) for bits in (1, 2, 3))

# Enough rows that each gets one mean and one σ.
PROBE_SHAPE = (1024, TRACK_SAMPLES)


def encode(tod: Tod, settings: codec.Settings) -> bytes:
    return codec.compress(tod, settings.bits, plain=settings.plain, max_noise=settings.max_noise)


def round_trips(
    tod: Tod, codecs: Sequence[codec.Settings], without_gamma: bool = False
) -> Iterator[tuple[str, Tod]]:
    """What each codec gives back, with its label; the plain ones also with γ left out."""
    for settings in codecs:
        blob = encode(tod, settings)
        yield settings.label, codec.decompress(blob)
        if without_gamma and settings.plain:
            yield label_without_gamma(settings), codec.decompress(with_gamma(blob, 1.0))


def label_without_gamma(settings: codec.Settings) -> str:
    return f"{settings.label}-no-gamma"


def with_gamma(blob: bytes, gamma: float) -> bytes:
    """The same codes, in frames that tell the decoder another γ."""
    return b"".join(
        relabel(record, gamma=gamma) if peek(record)[0] is Kind.FRAME else record
        for record in split(blob)
    )


def probe_noise(rng: np.random.Generator) -> Tod:
    """Gaussian noise whose rms is exactly 1."""
    rows, samples = PROBE_SHAPE
    noise = complex_normal(rng, rows * samples // 2).view(np.float32).reshape(PROBE_SHAPE)
    noise /= noise.std(dtype=float)
    return noise


def codes_of(decoded: Tod, bits: int) -> NDArray[np.int32]:
    """The level of each sample that a plain codec gave back: its rank within its row."""
    codes = np.stack([np.unique(row, return_inverse=True)[1] for row in decoded])
    if (codes.max(axis=1) != 2**bits - 1).any():
        raise codec.TodpackError(
            f"plain-{bits} does not give {2**bits} levels on Gaussian noise, so the codec is "
            "broken: reinstall todpack, and report this if it stays"
        )
    return codes.astype(np.int32)


@dataclass(frozen=True)
class Levels:
    """A plain codec's thresholds and decoded levels, in units of the noise's true σ."""

    thresholds: Floats
    values: Floats


def measure_levels(settings: codec.Settings, noise: Tod) -> Levels:
    """Found from what the codec does to `probe_noise`, so that its faults are carried over.

    The noise goes in with both signs. Its own chance asymmetry, which a deep map would show as an
    offset, then cancels, and the codec's does not.
    """
    noise = np.vstack([noise, -noise])
    [(_, decoded)] = round_trips(noise, [settings])
    codes = codes_of(decoded, settings.bits or 0).ravel()
    counts = np.bincount(codes)
    thresholds = ndtri(np.cumsum(counts)[:-1] / codes.size)
    values = np.bincount(codes, decoded.ravel()) / counts
    return Levels(thresholds, values)
