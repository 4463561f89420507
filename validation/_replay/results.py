"""What a replay measured, as sums that add over files, and the figures that follow from them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from heapq import nlargest
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from ...formats.internal import counted
from .._measures import median_and_p95
from .gain import GainSums
from .round_trip import Usage

# How many of the worst detectors are named.
WORST = 10
_GB_A_DAY = 86_400 / 1e9


@dataclass(frozen=True)
class DetectorNoise:
    name: str
    file: str
    white_level: float
    floor: float
    noise_increase: float


@dataclass(frozen=True)
class ContenderResult:
    """One contender's result. A lossy peer is `matched_to` the setting whose noise it was given."""

    name: str
    is_peer: bool
    matched_to: str | None
    usage: Usage
    gain: GainSums
    increases: NDArray[np.float32]
    worst: list[DetectorNoise]
    typical: DetectorNoise | None = None


@dataclass(frozen=True)
class InputTotals:
    """How much was replayed. Values are samples summed over detectors. Times are NaN if unknown."""

    values: int
    live_values: int
    raw_bytes: int
    file_bytes: int
    side_bytes: int
    attachment_bytes: int
    seconds: float
    live_detector_seconds: float


@dataclass(frozen=True)
class TableRow:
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
    worst_detectors: list[DetectorNoise]


@dataclass(frozen=True)
class ReplayResult:
    """What every contender made of one file, or of several together."""

    totals: InputTotals
    costs: list[ContenderResult]

    def figures(self, detectors: int | None = None) -> list[TableRow]:
        """`detectors` scales the daily volume to an array with that many live detectors."""
        return [self._figures(cost, detectors) for cost in self.costs]

    def bits_a_sample(self, size: int) -> float:
        return 8 * size / self.totals.live_values

    def _figures(self, cost: ContenderResult, detectors: int | None) -> TableRow:
        totals, usage = self.totals, cost.usage
        exact = totals.side_bytes + totals.attachment_bytes
        size = usage.size + exact
        scale = detectors / totals.live_detector_seconds if detectors else 1 / totals.seconds
        median, p95 = median_and_p95(cost.increases.astype(np.float64))
        return TableRow(
            codec=cost.name,
            peer=cost.is_peer,
            matched_to=cost.matched_to,
            bytes=size,
            bits_per_sample=self.bits_a_sample(size),
            ratio_to_raw=_over(totals.raw_bytes, size),
            ratio_to_file=_over(totals.file_bytes, size),
            noise_increase_median=median,
            noise_increase_p95=p95,
            gain=cost.gain.value,
            gain_uncertainty=cost.gain.uncertainty,
            encode_samples_per_second=_over(totals.values, usage.encode_seconds),
            decode_samples_per_second=_over(totals.values, usage.decode_seconds),
            gb_per_day=(usage.size * scale + exact / totals.seconds) * _GB_A_DAY,
            worst_detectors=cost.worst,
        )


@dataclass(frozen=True)
class FileResult(ReplayResult):
    file: str
    format: str
    signal: str
    detectors: int
    live_detectors: int
    samples: int
    rate: float | None
    # The median and the 5th percentile over live detectors.
    floor_over_white: tuple[float, float] | None
    notices: list[str]

    @property
    def description(self) -> str:
        dead = self.detectors - self.live_detectors
        return (
            f"{self.format}, signal {self.signal}: {counted(self.detectors, 'detector')}"
            + (f" ({dead:,} dead)" if dead else "")
            + f" × {self.samples:,} samples"
            + (f" at {self.rate:.6g} Hz" if self.rate else "")
        )


_Sums = TypeVar("_Sums", InputTotals, Usage)


def total(results: Sequence[ReplayResult]) -> ReplayResult:
    """The files as one long recording. A peer that could not take one of them is left out."""
    by_name = [{(c.name, c.matched_to): c for c in result.costs} for result in results]
    shared = [key for key in by_name[0] if all(key in costs for costs in by_name)]
    totals = _sum_fields([result.totals for result in results])
    return ReplayResult(totals, [_summed([costs[key] for costs in by_name]) for key in shared])


def _summed(costs: list[ContenderResult]) -> ContenderResult:
    detectors = (detector for cost in costs for detector in cost.worst)
    return ContenderResult(
        name=costs[0].name,
        is_peer=costs[0].is_peer,
        matched_to=costs[0].matched_to,
        usage=_sum_fields([cost.usage for cost in costs]),
        gain=sum((cost.gain for cost in costs), GainSums()),
        increases=np.concatenate([cost.increases for cost in costs]),
        worst=nlargest(WORST, detectors, key=lambda detector: detector.noise_increase),
    )


def _sum_fields(parts: list[_Sums]) -> _Sums:
    totals = {f.name: sum(getattr(part, f.name) for part in parts) for f in fields(parts[0])}
    return replace(parts[0], **totals)


def _over(numerator: float, denominator: float) -> float:
    return numerator / denominator if denominator else math.nan
