"""What a replay measured, as sums that add over files, and the figures that follow from them."""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from heapq import nlargest

import numpy as np
from numpy.typing import NDArray

from .._measures import median_and_p95
from .gain import Gain
from .round_trip import Usage

WORST = 10
_GB_A_DAY = 86_400 / 1e9


@dataclass(frozen=True)
class Detector:
    name: str
    file: str
    white_level: float
    noise_increase: float


@dataclass(frozen=True)
class Cost:
    """One contender's result. A lossy peer is `matched_to` the setting whose noise it was given."""

    name: str
    is_peer: bool
    matched_to: str | None
    usage: Usage
    gain: Gain
    increases: NDArray[np.float32]
    worst: list[Detector]
    typical: Detector | None = None


@dataclass(frozen=True)
class Extent:
    """How much was replayed. Values are samples summed over detectors. Times are NaN if unknown."""

    values: int
    live_values: int
    raw_bytes: int
    file_bytes: int
    side_bytes: int
    seconds: float
    live_detector_seconds: float


@dataclass(frozen=True)
class Figures:
    """A row of the table. The names are the keys of the JSON output; NaN is "unknown"."""

    codec: str
    peer: bool
    matched_to: str | None
    bytes: int
    bits_per_sample: float
    ratio_to_raw: float
    ratio_to_file: float
    noise_increase_median: float
    noise_increase_p95: float
    gain: float
    gain_uncertainty: float
    encode_samples_per_second: float
    decode_samples_per_second: float
    gb_per_day: float
    worst_detectors: list[Detector]


@dataclass(frozen=True)
class Outcome:
    extent: Extent
    costs: list[Cost]

    def figures(self, detectors: int | None = None) -> list[Figures]:
        """`detectors` scales the daily volume to an array with that many live detectors."""
        return [self._figures(cost, detectors) for cost in self.costs]

    @property
    def side_bits(self) -> float:
        return 8 * self.extent.side_bytes / self.extent.live_values

    def _figures(self, cost: Cost, detectors: int | None) -> Figures:
        extent, usage = self.extent, cost.usage
        size = usage.size + extent.side_bytes
        scale = detectors / extent.live_detector_seconds if detectors else 1 / extent.seconds
        return Figures(
            *(cost.name, cost.is_peer, cost.matched_to),
            size,
            8 * size / extent.live_values,
            _over(extent.raw_bytes, size),
            _over(extent.file_bytes, size),
            *median_and_p95(cost.increases.astype(np.float64)),
            *(cost.gain.value, cost.gain.uncertainty),
            _over(extent.values, usage.encode_seconds),
            _over(extent.values, usage.decode_seconds),
            (usage.size * scale + extent.side_bytes / extent.seconds) * _GB_A_DAY,
            cost.worst,
        )


@dataclass(frozen=True)
class FileOutcome(Outcome):
    file: str
    format: str
    signal: str
    detectors: int
    live_detectors: int
    samples: int
    rate: float | None
    notices: list[str]

    @property
    def description(self) -> str:
        dead = self.detectors - self.live_detectors
        return (
            f"{self.format}, signal {self.signal}: {self.detectors:,} "
            + ("detector" if self.detectors == 1 else "detectors")
            + (f" ({dead:,} dead)" if dead else "")
            + f" × {self.samples:,} samples"
            + (f" at {self.rate:.6g} Hz" if self.rate else "")
        )


def total(outcomes: Sequence[Outcome]) -> Outcome:
    """The files as one long recording. A peer that could not take one of them is left out."""
    by_name = [{(c.name, c.matched_to): c for c in outcome.costs} for outcome in outcomes]
    shared = [key for key in by_name[0] if all(key in costs for costs in by_name)]
    extent = Extent(*map(sum, zip(*(astuple(o.extent) for o in outcomes), strict=True)))
    return Outcome(extent, [_summed([costs[key] for costs in by_name]) for key in shared])


def _summed(costs: list[Cost]) -> Cost:
    detectors = (detector for cost in costs for detector in cost.worst)
    return Cost(
        *(costs[0].name, costs[0].is_peer, costs[0].matched_to),
        Usage(*map(sum, zip(*(astuple(cost.usage) for cost in costs), strict=True))),
        sum((cost.gain for cost in costs), Gain()),
        np.concatenate([cost.increases for cost in costs]),
        nlargest(WORST, detectors, key=lambda detector: detector.noise_increase),
    )


def _over(numerator: float, denominator: float) -> float:
    return numerator / denominator if denominator else math.nan
