"""Writes the frozen files of a new format version: python -m support.frozen_codec FOLDER."""

import sys
from pathlib import Path

import numpy as np

from support.codec import everything, noise
from todpack import codec

CASES = {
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

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True)
    blobs = {name: codec.compress(tod, **options) for name, (tod, options) in CASES.items()}
    for name, blob in blobs.items():
        (folder / f"{name}.tpk").write_bytes(blob)
    expected = {name: codec.decompress(blob) for name, blob in blobs.items()}
    np.savez_compressed(folder / "expected.npz", **expected)
