"""A link's daily allowance, and the best setting that keeps within it."""

import math
from dataclasses import dataclass

from .results import TableRow


@dataclass(frozen=True)
class QuotaVerdict:
    """The best of todpack's settings within a quota, if any fits, and the smallest of them."""

    gb_per_day: float
    detectors: int | None
    best: TableRow | None
    smallest: TableRow

    @classmethod
    def of(cls, rows: list[TableRow], gb_per_day: float, detectors: int | None) -> "QuotaVerdict":
        """The best has the least noise at the 95th percentile: a median hides ruined detectors."""
        ours = sorted((row for row in rows if not row.peer), key=lambda row: row.gb_per_day)
        fitting = [row for row in ours if row.gb_per_day <= gb_per_day]
        return cls(gb_per_day, detectors, min(fitting, key=_noise_rank, default=None), ours[0])

    def __str__(self) -> str:
        limit = f"{self.gb_per_day:,.6g} GB a day"
        limit += f" for {self.detectors:,} detectors" if self.detectors else ""
        row = self.best or self.smallest
        needs = f"is {row.codec}. It needs {volume(row.gb_per_day)} GB a day"
        if self.best is None:
            return f"No setting tried fits {limit}. The smallest {needs}."
        if row.codec != "lossless" and not math.isnan(row.noise_increase_median):
            needs += (
                f" and raises the noise by {row.noise_increase_median:.2%} "
                f"(95th percentile {row.noise_increase_p95:.2%})"
            )
        return f"The best setting within {limit} {needs}."


def _noise_rank(row: TableRow) -> float:
    if math.isnan(row.noise_increase_p95):
        return 0.0 if row.codec == "lossless" else math.inf
    return row.noise_increase_p95


def volume(gb: float) -> str:
    if math.isnan(gb):
        return "–"
    return f"{gb:,.0f}" if gb >= 100 else f"{gb:#.3g}"
