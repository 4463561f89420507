"""Atmosphere that the default codec leaks into pair differences, over many draws of the noise.

    python benchmarks/leakage.py [--draws 40]

`todpack validate` has one draw, so its worst pair is noise. This keeps the quick preset's
atmosphere, draws the detectors' own noise anew, and averages. Needs the `validation` extra.
"""

import argparse

import numpy as np
from _tables import print_table

from todpack import codec
from todpack.validation._sky.checks.raw_array import NAME
from todpack.validation._sky.config import SkyConfig
from todpack.validation._sky.context import RunContext
from todpack.validation._sky.simulation.focal_plane import FocalPlane, build_focal_plane
from todpack.validation._sky.workers import Workers

# The null test fits the atmosphere of so many scans later, which cannot have leaked.
SHIFT = 7


def leakage(focal_plane: FocalPlane) -> list[np.ndarray]:
    """The share of each pair's sum in the error of its difference, and that of the shifted sum."""
    tod = focal_plane.background
    sums, _ = focal_plane.reduce(tod)
    _, errors = focal_plane.reduce(codec.decompress(codec.compress(tod)) - tod)
    shifted = np.roll(sums, SHIFT * focal_plane.sweeps[0].samples, axis=1)
    return [
        (one * errors).sum(axis=1, dtype=float) / (one * one).sum(axis=1, dtype=float)
        for one in (sums, shifted)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=40)
    draws, context = parser.parse_args().draws, RunContext(SkyConfig(), Workers(1))
    shares = np.array(
        [leakage(build_focal_plane(context.patch, context.rng(NAME), n)) for n in range(draws)]
    )
    means, errors = shares.mean(axis=0), shares.std(axis=0, ddof=1) / np.sqrt(draws)
    print_table(
        f"Mean leakage of {means.shape[1]} pairs over {draws} draws",
        ["template", "largest", "median error", "χ² against zero"],
        (
            [name, f"{abs(m).max():.4%}", f"{np.median(e):.4%}", f"{((m / e) ** 2).sum():.1f}"]
            for name, m, e in zip(("atmosphere", "shifted"), means, errors, strict=True)
        ),
    )


if __name__ == "__main__":
    main()
