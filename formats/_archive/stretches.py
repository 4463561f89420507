"""Which stretches of a stream have which quality."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...codec.internal import FrameHeader, Method
from .._common.times import Times
from .index import Rows

# A quota moves its budget all the time. Budgets within this factor of each other are one quality.
_SAME_BUDGET = 1.3


@dataclass
class Quality:
    """One codec, and the detectors that have it. A budget may vary from `least` to `most`."""

    method: Method
    bits: int
    least: float
    most: float
    rows: Rows

    @property
    def label(self) -> str:
        lowest = self.method.label(self.bits, self.least)
        return lowest if self.most == self.least else f"{lowest} to {100 * self.most:.6g}%"

    def is_like(self, other: "Quality") -> bool:
        spread = max(self.most, other.most) <= _SAME_BUDGET * min(self.least, other.least)
        same = (self.method, self.bits) == (other.method, other.bits)
        return same and spread and np.array_equal(self.rows, other.rows)


@dataclass
class QualityStretch:
    """Stored samples `first` to `stop`, with the times of the first and the last of them."""

    first: int
    stop: int
    start: float | None
    end: float | None
    labels: Sequence[str]
    qualities: list[Quality]
    """That of the most detectors first."""


@dataclass
class Stretches:
    found: list[QualityStretch] = field(default_factory=list)

    def add(
        self,
        first: int,
        samples: int,
        times: Times | None,
        labels: Sequence[str],
        frames: list[tuple[FrameHeader, Rows]],
    ) -> None:
        rows = defaultdict(list)
        for header, own in frames:
            is_budget = header.method is Method.BUDGET
            bits = header.bits if header.method.is_fixed_rate else 0
            rows[header.method, bits, header.max_noise if is_budget else 0.0].append(own)
        qualities = [
            Quality(method, bits, budget, budget, np.sort(np.concatenate(parts)))
            for (method, bits, budget), parts in rows.items()
        ]
        qualities.sort(key=lambda quality: (-len(quality.rows), quality.rows[0]))
        start, end = (
            float(times[at]) if times is not None and np.isfinite(times[at]) else None
            for at in (0, -1)
        )
        last = self.found[-1] if self.found else None
        is_same = last and len(last.qualities) == len(qualities)
        if last and is_same and all(map(Quality.is_like, last.qualities, qualities)):
            last.stop, last.end = first + samples, end
            for known, new in zip(last.qualities, qualities, strict=True):
                known.least, known.most = min(known.least, new.least), max(known.most, new.most)
        else:
            self.found.append(QualityStretch(first, first + samples, start, end, labels, qualities))

    def as_json(self) -> list[dict[str, Any]]:
        """Detectors are named, except those of each stretch's commonest codec."""
        return [
            {
                "samples": [stretch.first, stretch.stop],
                "start": stretch.start,
                "end": stretch.end,
                "codecs": [
                    {
                        "codec": quality.label,
                        "detectors": len(quality.rows),
                        "names": [stretch.labels[row] for row in quality.rows] if index else None,
                    }
                    for index, quality in enumerate(stretch.qualities)
                ],
            }
            for stretch in self.found
        ]
