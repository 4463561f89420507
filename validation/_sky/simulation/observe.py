"""One detector scans the sky, and every sample goes through the codecs and into maps."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Self

import numpy as np

from ....codec import Settings
from ....codec.internal import TRACK_SAMPLES
from ..._simulate import Tod
from ..sphere.patch import Map, Patch
from ..workers import Workers
from .noise import NoiseModel
from .round_trip import round_trips
from .scan import Sweep, fold_wrap_ring, survey, with_wrap_ring

_SAMPLES_PER_JOB = 1 << 20
_CONTROL = "control"


@dataclass(frozen=True)
class Observation:
    """Maps in µK. The control is the sky plus `noise`; a codec's is that plus its `added`."""

    hits: Map
    noise: Map
    added: dict[str, Map]

    @property
    def depth(self) -> int:
        return round(float(self.hits.mean(dtype=float)))

    def joined(self, other: Self, labels: Sequence[str]) -> Self:
        """The maps that the samples of both make together."""
        hits = self.hits + other.hits
        mine, theirs = self.hits / hits, other.hits / hits
        added = {name: self.added[name] * mine + other.added[name] * theirs for name in labels}
        return type(self)(hits, self.noise * mine + other.noise * theirs, added)


def observe(
    patch: Patch,
    sky: Map,
    noise: NoiseModel,
    hits: float,
    codecs: Sequence[Settings],
    workers: Workers,
    rng: np.random.Generator,
    without_gamma: bool = False,
) -> Observation:
    """Scan I, or I, Q and U, in the whole number of passes that comes nearest to `hits`."""
    per_pixel = patch.column_step / noise.step
    sweeps = survey(patch, max(1, round(hits / per_pixel)), per_pixel, rng)
    scanned, samples = with_wrap_ring(sky), sweeps[0].samples

    def work(job: tuple[int, list[Sweep], slice], rng: np.random.Generator) -> dict[str, Map]:
        stokes, batch, rings = job
        strip = scanned[stokes, rings]
        shape = (len(batch), len(strip) // 2, samples)
        size = math.prod(shape)
        # The codecs are fastest on many rows, so fold the timestream. Noise pads the last row.
        rows = -(-size // TRACK_SAMPLES)
        tod = noise.draw(rng, rows * TRACK_SAMPLES, stokes).reshape(rows, -1)

        def scans_of(folded: Tod) -> Iterator[tuple[Sweep, Tod]]:
            return zip(batch, folded.ravel()[:size].reshape(shape), strict=True)

        def binned(folded: Tod) -> Map:
            sums = np.zeros_like(strip)
            for sweep, scans in scans_of(folded):
                sweep.bin(scans, sums)
            return sums

        for sweep, scans in scans_of(tod):
            sweep.add_sky(scans, strip)
        control, trips = binned(tod), round_trips(tod, codecs, without_gamma)
        return {_CONTROL: control} | {label: binned(back) - control for label, back in trips}

    sums: dict[str, Map] = defaultdict(lambda: np.zeros_like(scanned))
    together = max(1, _SAMPLES_PER_JOB // (samples * patch.rings // 2))
    batches = [sweeps[first : first + together] for first in range(0, len(sweeps), together)]
    jobs = list(product(range(len(sky)), batches, _strips(patch, samples)))
    for (stokes, _, rings), parts in workers.map(work, jobs, rng):
        for label, part in parts.items():
            sums[label][stokes, rings] += part

    counts = np.zeros_like(scanned[0])
    for sweep in sweeps:
        sweep.count(counts)
    counts = fold_wrap_ring(counts)
    maps = {label: fold_wrap_ring(sums.pop(label)) / counts for label in list(sums)}
    return Observation(counts, maps.pop(_CONTROL) - sky, maps)


def _strips(patch: Patch, samples_per_scan: int) -> list[slice]:
    """The rings that each job's scans touch."""
    scans = patch.rings // 2
    jobs = min(scans, -(-scans * samples_per_scan // _SAMPLES_PER_JOB))
    edges = [scans * index // jobs for index in range(jobs + 1)]
    return [slice(2 * first, 2 * stop + 1) for first, stop in pairwise(edges)]
