"""Shared by the codec's tests."""

import numpy as np
from scipy import signal

from todpack import codec
from todpack.codec._container.records import Kind, peek, split
from todpack.codec._frames import read_receipt

LOSSY = {
    "plain": {"bits": 3, "plain": True},
    "default": {"bits": 3},
    "budget": {"max_noise": 0.01},
}
ALL = {**LOSSY, "lossless": {"lossless": True}}


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def round_trip(tod, **options):
    """The decoded array, and the bits a sample."""
    blob = codec.compress(tod, **options)
    return codec.decompress(blob), 8 * len(blob) / max(np.size(tod), 1)


def rms(values, axis=None):
    return np.sqrt(np.mean(np.square(values, dtype=float), axis=axis))


def frames(blob):
    return [bytes(record) for record in split(blob) if peek(record)[0] is Kind.FRAME]


def receipts(blob):
    return [read_receipt(frame) for frame in frames(blob)]


def red_noise(*shape, pole=0.999, seed=1):
    return signal.lfilter([1], [1, -pole], noise(*shape, seed=seed))


def everything(dtype=np.float32, detectors=20, samples=600):
    """A small array that uses every part of the format."""
    time = np.arange(samples)
    tod = noise(detectors, samples) + 1000
    sky = signal.sosfilt(signal.butter(12, 0.12, output="sos"), noise(samples, seed=1))
    tod += np.outer(1 + noise(detectors, seed=2) / 5, 100 * sky)
    tod[0] += 40 * np.sin(time / 3)
    tod[1, samples // 2 :] += 50 * noise(samples - samples // 2, seed=3)
    tod[2, 100] += 1e4
    tod[3, 200:] -= 5000
    tod[4, 300:400] = 7
    tod[5] = 3
    tod[6] = np.rint(tod[6] / 8) * 8
    tod[7, 50:60] += 40 * np.hanning(10)
    if np.dtype(dtype).kind == "f":
        tod[8, [0, 17, 18]] = [np.inf, np.nan, np.nan]
    return tod.astype(dtype)
