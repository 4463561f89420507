"""Constant-elevation scans, and the naive maps that their samples make."""

from dataclasses import dataclass
from typing import Self

import numba
import numpy as np

from ..._simulate import Tod
from ..sphere.patch import Indices, Map, Patch


@dataclass(frozen=True)
class Sweep:
    """Scans along right ascension, two rings apart, so that all cross their pixels alike.

    A scan is a series of runs of samples in one pixel. Run i starts at sample `starts[i]` and, in
    scan j, lies in column `columns[i]` of ring 2j + `rings[i]`. So n scans touch 2n + 1 rings.
    """

    starts: Indices
    rings: Indices
    columns: Indices

    @classmethod
    def at(cls, patch: Patch, samples: int, down: float, along: float) -> Self:
        """Scans that start `down` rings below a pixel's centre and `along` columns to its east."""
        z = np.cos(patch.theta[0]) - down * patch.ring_step
        phi = np.arange(samples) * patch.width / samples + along * patch.column_step
        rings, columns = patch.locate(z, phi)
        starts = np.flatnonzero(np.diff(rings * patch.columns + columns, prepend=-1))
        return cls(np.append(starts, samples), rings[starts], columns[starts])

    @property
    def samples(self) -> int:
        return int(self.starts[-1])

    def add_sky(self, scans: Tod, sky: Map) -> None:
        _add_sky(scans, sky, self.starts, self.rings, self.columns)

    def bin(self, scans: Tod, sums: Map) -> None:
        """Add each sample to its pixel."""
        _bin(scans, sums, self.starts, self.rings, self.columns)

    def count(self, hits: Map) -> None:
        """Add the hits of all scans."""
        first = np.zeros((3, hits.shape[1]), np.float32)
        self.bin(np.ones((1, self.samples), np.float32), first)
        for ring, row in enumerate(first):
            hits[ring : len(hits) - 2 + ring : 2] += row


def survey(patch: Patch, passes: int, per_pixel: float, rng: np.random.Generator) -> list[Sweep]:
    """Two interleaved sweeps a pass, offset by parts of a pixel so that it is sampled evenly."""
    samples = round(per_pixel * patch.columns)
    downs = (np.arange(2 * passes) + 0.5) / passes
    return [Sweep.at(patch, samples, down, rng.random()) for down in downs]


def with_wrap_ring(maps: Map) -> Map:
    """The maps with their first ring again after the last, for the last scan to run into."""
    return np.concatenate([maps, maps[..., :1, :]], axis=-2)


def fold_wrap_ring(sums: Map) -> Map:
    """Undo `with_wrap_ring` for sums: add the extra ring to the first, in place."""
    sums[..., 0, :] += sums[..., -1, :]
    return sums[..., :-1, :]


@numba.njit(nogil=True, cache=True)  # type: ignore[untyped-decorator]
def _add_sky(scans: Tod, sky: Map, starts: Indices, rings: Indices, columns: Indices) -> None:
    for index, scan in enumerate(scans):
        for run in range(len(rings)):
            value = sky[2 * index + rings[run], columns[run]]
            for sample in range(starts[run], starts[run + 1]):
                scan[np.uint64(sample)] += value


@numba.njit(nogil=True, cache=True, fastmath={"reassoc"})  # type: ignore[untyped-decorator]
def _bin(scans: Tod, sums: Map, starts: Indices, rings: Indices, columns: Indices) -> None:
    for index, scan in enumerate(scans):
        for run in range(len(rings)):
            total = np.float32(0)
            for sample in range(starts[run], starts[run + 1]):
                total += scan[np.uint64(sample)]
            sums[2 * index + rings[run], columns[run]] += total
