"""Writes the frozen files of a new format version: python -m support.frozen_codec FOLDER."""

import sys
from pathlib import Path
from unittest import mock

import numpy as np

from support.codec import everything, noise
from todpack import codec
from todpack.codec._analysis.modes import templates


def calibrated(dtype, off_grid):
    """Counts under each form of grid, with corrections and patches, and rows that have none."""
    counts = np.rint(30 * noise(7, 400)).astype(int)
    single = counts.astype(np.float32)
    rows = [
        counts[0] * -0.37,
        counts[1] / 40,
        (counts[2] * 0.011 + 3.3).astype(np.float32),
        single[3] * np.float32(0.7) + np.float32(0.1),
        counts[4] * 0.3 + 1e-6 * counts[4] ** 2,
        counts[5] * np.pi,
        np.float32(1100 + noise(400)) if off_grid else np.full(400, np.nan),
    ]
    split = noise(400), noise(400, seed=1).astype(np.float32) + 3
    tod = np.array([*rows, *split], dtype)
    tod[7, [3, 4, 5]] = [0, -1e-30, np.inf]
    tod[5, [9, 10, 50, 90]] = [np.nan, np.nan, -0.0, 0.123]
    return tod


def stepped():
    tod = np.rint(30 * noise(3, 300)).astype(np.int16) * np.int16([[128], [1], [10]]) + 7
    tod[0, 100] += 1
    return tod


def rescued():
    """Beside shared modes: uneven noise, as floats and as counts, and a wrapping phase."""
    tod = noise(48, 600) + 30 * noise(600, seed=4) * (np.arange(48)[:, None] > 13)
    tod[14] += 30 * noise(600, seed=5) * (np.arange(600) % 250 < 100)
    tod[11] = np.rint(tod[11] * np.where(np.arange(600) % 200 < 100, 20, 1))
    tod[13] = (noise(600, seed=8) + 500) % 500
    return tod


def wide():
    """As `everything`, but so that a mode pays and most tracks keep their fixed rate."""
    tod, time = noise(24, 1200), np.arange(1200)
    tod[0] *= np.where(time < 400, 1, 100)
    tod[1] *= np.where(time < 900, 1, 1.7)
    tod[2, 700:702] += 7
    tod[1:] += 3 * noise(1200, seed=4)
    tod[4], tod[9] = np.rint(3 * tod[4]), np.rint(noise(1200, seed=6))
    tod[5, 200:] -= 5000
    tod[6, 300:400], tod[7], tod[8, [0, 17]] = 7, 3, [np.inf, np.nan]
    return tod.astype(np.float32)


def two_modes():
    """Of a length that three folds do not divide."""
    return (noise(16, 1501) + 5 * noise(16, 2, seed=1) @ noise(2, 1501, seed=9)).astype(np.float32)


VERSION_1_CASES = {
    "plain-1": (everything(detectors=9, samples=420), {"bits": 1, "plain": True}),
    "default-3": (everything(), {"bits": 3}),
    "default-7": (everything(float, 9, 420), {"bits": 7, "frame_samples": 256}),
    "budget-1": (everything(), {"max_noise": 0.01}),
    "budget-long": (np.cumsum(noise(6145)).astype(np.float32), {"max_noise": 0.1}),
    "lossless-int": (
        (everything(float, 9, 420).clip(-1e5, 1e5)[:8] * 99).astype("i4"),
        {"lossless": True},
    ),
    "lossless-float": (np.linspace(0, 1, 200).reshape(2, -1) ** 2, {"lossless": True}),
}
CASES = {
    **VERSION_1_CASES,
    "default-wide": (wide(), {"bits": 3}),
    "budget-wide": (wide(), {"max_noise": 0.01}),
    "rescued": (rescued(), {"bits": 3}),
    "grids-float64": (calibrated(np.float64, off_grid=False), {"lossless": True}),
    "grids-float32": (calibrated(np.float32, off_grid=True), {"lossless": True}),
    "grids-int": (stepped(), {"lossless": True}),
    "folded": (two_modes(), {"max_noise": 0.01}),
}


def encoded(name):
    """Only large frames fold their templates, so the case that shows it is made to."""
    tod, options = CASES[name]
    least = 1000 if name == "folded" else templates._SAMPLES_A_FOLD
    with mock.patch.object(templates, "_SAMPLES_A_FOLD", least):
        return codec.compress(tod, **options)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True)
    blobs = {name: encoded(name) for name in CASES}
    for name, blob in blobs.items():
        (folder / f"{name}.tpk").write_bytes(blob)
    expected = {name: codec.decompress(blob) for name, blob in blobs.items()}
    np.savez_compressed(folder / "expected.npz", **expected)
