"""Maps too deep to stream: each pixel's level counts, drawn from their exact distribution."""

from collections.abc import Mapping
from itertools import product

import numpy as np
from scipy.special import ndtr

from ..._measures import Floats
from ..sphere.patch import Map, Patch
from ..workers import Workers
from .noise import SIGMAS, WHITE, NoiseModel
from .observe import Observation, observe
from .round_trip import Levels

_PIXELS_PER_JOB = 1 << 14
# A map of Gaussian noise has the same covariance at any depth but for a factor. So the control
# needs only enough passes, and dense enough samples, to cover each pixel evenly.
_CONTROL_PASSES, _CONTROL_STEP = 4, WHITE.step / 3


def draw_maps(
    patch: Patch,
    sky: Map,
    noise: NoiseModel,
    hits: int,
    levels: Mapping[str, Levels],
    workers: Workers,
    rng: np.random.Generator,
) -> Observation:
    """The maps of the plain codecs whose `levels` are given, and of the control.

    With 1/f noise the counts are those of independent samples of the same total variance, and the
    control's noise is scanned apart from them. A quantiser's error is uncorrelated with a Gaussian
    input, and with its own past up to the cube of the input's correlation, here about 1%.
    """
    cuts = np.unique(np.concatenate([table.thresholds for table in levels.values()]))
    # What each codec decodes in each interval between the thresholds of any.
    inner = np.append(cuts, np.inf)
    outputs = np.stack([t.values[np.searchsorted(t.thresholds, inner)] for t in levels.values()])
    flat = sky.reshape(len(sky), -1)

    def work(job: tuple[int, slice], rng: np.random.Generator) -> Floats:
        sigma = SIGMAS[job[0]] * np.sqrt(noise.variance(job[0]))
        signal = flat[job].astype(float) / sigma
        chances, means, variances = _intervals(cuts, signal)
        counts = rng.multinomial(hits, chances)
        # Within their intervals the samples' sum is normal, by the central limit theorem.
        scatter = np.sqrt((counts * variances).sum(1)) * rng.standard_normal(len(signal))
        control = ((counts * means).sum(1) + scatter) / hits
        added = outputs @ counts.T / hits - signal - control
        return np.asarray(sigma * np.vstack([control, added]))

    maps = np.empty((1 + len(levels), *flat.shape), np.float32)
    blocks = [slice(at, at + _PIXELS_PER_JOB) for at in range(0, flat.shape[1], _PIXELS_PER_JOB)]
    jobs = list(product(range(len(sky)), blocks))
    for (stokes, pixels), part in workers.map(work, jobs, rng):
        maps[:, stokes, pixels] = part
    control, *added = maps.reshape(-1, *sky.shape)
    if noise.coloured:
        sparse = NoiseModel(noise.name, coloured=True, step=_CONTROL_STEP)
        few_hits = _CONTROL_PASSES * patch.column_step / _CONTROL_STEP
        without_progress = Workers(workers.threads)
        shallow = observe(
            patch,
            np.zeros_like(sky),
            sparse,
            hits=few_hits,
            codecs=[],
            workers=without_progress,
            rng=rng,
        )
        control = shallow.noise * np.float32(np.sqrt(shallow.depth / hits))
    counts = np.full(patch.shape, hits, np.float32)
    return Observation(counts, control, dict(zip(levels, added, strict=True)))


def _intervals(cuts: Floats, signal: Floats) -> tuple[Floats, Floats, Floats]:
    """For unit noise on a signal: each interval's chance, and the noise's mean and variance."""
    z = cuts - signal[:, None]
    density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    chances = np.diff(ndtr(z), prepend=0, append=1)
    means = -np.diff(density, prepend=0, append=0) / chances
    squares = 1 - np.diff(z * density, prepend=0, append=0) / chances
    return chances, means, np.maximum(squares - means**2, 0)
