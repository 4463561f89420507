"""A polarised array as it is read out, and the pipeline that makes maps of it afterwards."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ..._measures import Floats
from ..._simulate import Tod, simulate
from ..sphere.patch import Map, Patch
from .noise import RATE, REAL, SIGMAS
from .scan import Sweep, fold_wrap_ring, survey, with_wrap_ring

PAIRS = 32
# The rms of the detectors' offsets, in units of a sample's noise.
_OFFSET = 1000.0
_POLYNOMIAL_ORDER = 3


@dataclass(frozen=True)
class FocalPlane:
    """Pairs of detectors at right angles, which take turns to measure Q and U.

    Each pair covers the patch once, starting at a declination of its own. `background` is all
    that the detectors see but the CMB, and `flags` marks each pair's glitches.
    """

    patch: Patch
    sweeps: list[Sweep]
    background: Tod
    flags: NDArray[np.bool_]

    def with_added(self, signal: Floats) -> Self:
        return replace(self, background=self.background + signal.astype(np.float32))

    def read_out(self, sky: Map) -> Tod:
        """(detectors, samples) in µK, unfiltered."""
        tod, sky = self.background.copy(), with_wrap_ring(sky)
        for row, timestream in enumerate(tod):
            pair, sign = row // 2, (-1) ** row
            sweep = self.sweeps[pair // 2]
            scans = np.zeros_like(timestream).reshape(-1, sweep.samples)
            sweep.add_sky(scans, sky[0] + sign * sky[1 + pair % 2])
            timestream += np.roll(scans, -self._first_scan(pair), axis=0).ravel()
        return tod

    def reduce(self, tod: Tod) -> tuple[Tod, Tod]:
        """Each pair's half sum and half difference, without glitches or a polynomial a scan."""
        return self._clean((tod[::2] + tod[1::2]) / 2), self._clean((tod[::2] - tod[1::2]) / 2)

    def make_maps(self, sums: Tod, differences: Tod) -> Map:
        """I from the sums, less their mean over the array, and Q and U from the differences."""
        maps, hits = np.zeros((2, 3, self.patch.rings + 1, self.patch.columns), np.float32)
        common = sums.mean(axis=0)
        for pair in range(PAIRS):
            sweep = self.sweeps[pair // 2]
            for stokes, values in ((0, sums[pair] - common), (1 + pair % 2, differences[pair])):
                scans = np.roll(values.reshape(-1, sweep.samples), self._first_scan(pair), axis=0)
                sweep.bin(scans, maps[stokes])
                sweep.count(hits[stokes])
        return fold_wrap_ring(maps) / fold_wrap_ring(hits)

    def maps_of(self, tod: Tod) -> Map:
        """The whole pipeline."""
        sums, differences = self.reduce(tod)
        return self.make_maps(sums, differences)

    @property
    def depth(self) -> int:
        """Hits a pixel in I, by pairs."""
        return round(self.background.size / 2 / (self.patch.rings * self.patch.columns))

    def _first_scan(self, pair: int) -> int:
        return pair * (self.patch.rings // 2) // PAIRS

    def _clean(self, pairs: Tod) -> Tod:
        for values, flags in zip(pairs, self.flags, strict=True):
            good = np.flatnonzero(~flags)
            values[flags] = np.interp(np.flatnonzero(flags), good, values[good])
        scans = pairs.reshape(-1, self.sweeps[0].samples)
        # Remove the large offsets before the fit, which float32 would otherwise round coarsely.
        scans -= scans[:, :1].copy()
        powers = np.vander(np.linspace(-1, 1, scans.shape[1]), _POLYNOMIAL_ORDER + 1)
        basis = np.linalg.qr(powers)[0].astype(np.float32)
        scans -= scans @ basis @ basis.T
        return pairs


def sweeps_over(patch: Patch, rng: np.random.Generator) -> list[Sweep]:
    """One for every two pairs."""
    return survey(patch, PAIRS // 4, patch.column_step / REAL.step, rng)


def build_focal_plane(patch: Patch, rng: np.random.Generator, draw: int = 0) -> FocalPlane:
    """The two detectors of a pair see the same atmosphere, and nothing else in common.

    Another `draw` has the same atmosphere, with other noise and glitches.
    """
    sweeps = sweeps_over(patch, rng)
    samples = patch.rings // 2 * sweeps[0].samples
    sky_seed, detector_seed = map(int, rng.integers(2**32, size=2))
    detector_seed += draw
    atmosphere = simulate(PAIRS, samples, rate=RATE, seed=sky_seed)
    atmosphere -= simulate(PAIRS, samples, rate=RATE, seed=sky_seed, atmosphere=False)
    tod = simulate(
        2 * PAIRS, samples, rate=RATE, seed=detector_seed, atmosphere=False, glitches=True
    )
    glitched = tod != simulate(2 * PAIRS, samples, rate=RATE, seed=detector_seed, atmosphere=False)
    tod += _OFFSET * rng.standard_normal((2 * PAIRS, 1), np.float32)
    tod[::2] += atmosphere
    tod[1::2] += atmosphere
    tod *= np.float32(SIGMAS[0])
    return FocalPlane(patch, sweeps, tod, glitched[::2] | glitched[1::2])
