"""Other compressors, each given every advantage, so that a comparison with them is fair.

A lossy peer is told each detector's step and offset, and pays no bytes for either. It is tried in
several variants, of which the first is its library's default, and judged by the best.

    grid = StepGrid.for_noise(tod, noise_floor(tod), 0.01)
    packed = LOSSY["pcodec"].compress(tod, grid)         # packed.size, packed.unpack()
    match = at_equal_noise(LOSSY["SZ3"], tod, 0.01)      # match.bits, match.noise, match.variant

Arrays are (detectors, samples). For a lossy peer they must be finite, with no dead detector.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec

import numpy as np

from ..codec.internal import Array
from ._measures import Floats, block_floors, finite_counts, increase_over, row_groups, steady_floor
from ._peer_libraries import Packed, flac, flac_exact, pco, sz3, zfp, zstd

# The search for a step stops after so many tries, or within this share of the noise asked for.
_SEARCH_STEPS, _SEARCH_TOLERANCE = 8, 0.002
# float32 has 24 bits, so up to this many steps it still resolves a sixteenth of one.
_MOST_NARROW_STEPS = 2**20


@dataclass(frozen=True)
class StepGrid:
    """Each detector's offset and step, and whether its range in steps is beyond 32-bit types."""

    offset: Floats
    step: Floats
    wide: bool

    @classmethod
    def for_noise(cls, tod: Array, floor: Floats, noise: float) -> "StepGrid":
        """The grid on which rounding raises the noise by `noise`."""
        step = floor * np.sqrt(12 * ((1 + noise) ** 2 - 1))
        span = tod.max(axis=1).astype(np.float64) - tod.min(axis=1)
        return cls(
            tod.mean(axis=1, dtype=np.float64), step, bool((span / step).max() > _MOST_NARROW_STEPS)
        )

    def to_steps(self, tod: Array, rounded: bool) -> Array:
        offset, step = self._columns(tod.dtype)
        scale = 1 / step
        steps = np.empty(tod.shape, ("i" if rounded else "f") + ("8" if self.wide else "4"))
        for rows in row_groups(*tod.shape):
            scaled = tod[rows] - offset[rows]
            scaled *= scale[rows]
            steps[rows] = np.rint(scaled, out=scaled) if rounded else scaled
        return steps

    def from_steps(self, steps: Array, dtype: np.dtype) -> Array:
        offset, step = self._columns(dtype)
        tod = np.empty(steps.shape, step.dtype)
        for rows in row_groups(*steps.shape):
            np.multiply(steps[rows], step[rows], out=tod[rows], dtype=step.dtype)
            tod[rows] += offset[rows]
        return tod

    def _columns(self, dtype: np.dtype) -> tuple[Array, Array]:
        work = np.float32 if dtype == np.float32 and not self.wide else np.float64
        return self.offset.astype(work)[:, None], self.step.astype(work)[:, None]


@dataclass(frozen=True)
class PeerCodec:
    name: str
    module: str
    variants: Mapping[str, Callable[[Array], Packed]]
    # Whether it takes whole steps, so that rounding makes all of its error.
    rounds: bool = False

    @property
    def installed(self) -> bool:
        return find_spec(self.module) is not None

    def compress(self, tod: Array, grid: StepGrid | None, variant: str | None = None) -> Packed:
        """The whole way from array to bytes. A lossless peer takes no grid."""
        pack = self.variants[variant or next(iter(self.variants))]
        if grid is None:
            return pack(np.ascontiguousarray(tod, tod.dtype.newbyteorder("=")))
        packed, dtype = pack(grid.to_steps(tod, self.rounds)), tod.dtype
        return Packed(packed.size, lambda: grid.from_steps(packed.unpack(), dtype))

    def smallest_variant(self, tod: Array, grid: StepGrid | None) -> str:
        return min(self.variants, key=lambda variant: self.compress(tod, grid, variant).size)


_PCO_VARIANTS: dict[str, Callable[[Array], Packed]] = {
    "default": pco,
    "level 12": partial(pco, level=12),
    "by row": partial(pco, by_row=True),
    "differences": partial(pco, delta=1),
    **{f"{taps} taps": partial(pco, level=12, taps=taps) for taps in (6, 16, 32)},
    **{f"{taps} taps by row": partial(pco, taps=taps, by_row=True) for taps in (6, 32)},
}
_SZ3_VARIANTS: dict[str, Callable[[Array], Packed]] = {
    "default": sz3,
    "1-D": partial(sz3, flat=True),
    "Lorenzo": partial(sz3, algorithm="LORENZO_REG"),
    "Lorenzo 1-D": partial(sz3, algorithm="LORENZO_REG", flat=True),
    "no predictor": partial(sz3, algorithm="NOPRED"),
}

LOSSY = {
    peer.name: peer
    for peer in (
        PeerCodec(
            "flacarray",
            "flacarray",
            {f"level {level}": partial(flac, level=level) for level in (5, 8, 0)},
            rounds=True,
        ),
        PeerCodec("pcodec", "pcodec", _PCO_VARIANTS, rounds=True),
        PeerCodec("SZ3", "pysz", _SZ3_VARIANTS),
        PeerCodec("zfp", "zfpy", {"default": zfp, "1-D": partial(zfp, flat=True)}),
    )
}
LOSSLESS = {
    peer.name: peer
    for peer in (
        PeerCodec(
            "FLAC", "flacarray", {f"level {n}": partial(flac_exact, level=n) for n in (5, 8)}
        ),
        PeerCodec("pcodec", "pcodec", _PCO_VARIANTS),
        PeerCodec(
            "zstandard",
            "zstandard",
            {"default": partial(zstd, shuffle=False), "shuffled": partial(zstd, shuffle=True)},
        ),
    )
}


@dataclass(frozen=True)
class NoiseMatch:
    """A peer tuned to a noise increase: the bits a sample it needs, and the median it reached."""

    variant: str
    bits: float
    noise: float
    # By how much the steps of StepGrid.for_noise had to be stretched.
    stretch: float


def interpolate_holes(tod: Array) -> Array:
    """With NaN and infinities replaced by straight lines. The same array if it has none."""
    finite = np.isfinite(tod)
    if finite.all():
        return tod
    filled, time = np.where(finite, tod, 0), np.arange(tod.shape[1])
    for row in np.flatnonzero(finite.any(axis=1) & ~finite.all(axis=1)):
        filled[row] = np.interp(time, time[finite[row]], tod[row, finite[row]])
    return filled


def at_equal_noise(
    peer: PeerCodec,
    tod: Array,
    noise: float,
    *,
    floors: Floats | None = None,
    variant: str | None = None,
) -> NoiseMatch:
    """Search for the step that gives this measured median; with no variant, take the smallest.

    `floors` are the `block_floors` of these samples, if they were measured in a larger array.
    """
    floors = block_floors(tod) if floors is None else floors
    grid = StepGrid.for_noise(tod, steady_floor(floors, finite_counts(tod)), noise)
    if variant is None and peer.rounds:
        variant = peer.smallest_variant(tod, grid)
    if variant is None:
        matches = (
            at_equal_noise(peer, tod, noise, floors=floors, variant=v) for v in peer.variants
        )
        return min(matches, key=lambda match: match.bits)
    tried, stretch = [], 1.0
    for _ in range(_SEARCH_STEPS):
        packed = peer.compress(tod, replace(grid, step=grid.step * stretch), variant)
        measured = float(np.median(increase_over(floors, tod, packed.unpack())))
        tried.append(NoiseMatch(variant, 8 * packed.size / tod.size, measured, stretch))
        if abs(measured / noise - 1) < _SEARCH_TOLERANCE or not 0 < measured < np.inf:
            break
        stretch *= float(np.sqrt(noise * (2 + noise) / (measured * (2 + measured))))
    return min(tried, key=lambda match: abs(match.noise - noise))
