"""A link's daily allowance, and the best setting that keeps within it."""

import math
import re
from dataclasses import dataclass

from ...codec import InputError
from ._outcome import Figures

_QUOTA = re.compile(
    r"\s*(?P<number>(\d+\.?\d*|\.\d+)(e[-+]?\d+)?)\s*(?P<prefix>[kmgt]?)(?P<binary>i?)"
    r"(?P<unit>bytes?|bits?|b)\s*(/\s*(?P<period>day|d|hour|h|s))?\s*",
    re.IGNORECASE | re.ASCII,
)
_PERIODS_A_DAY = {"d": 1, "h": 24, "s": 86_400}


def parse_quota(text: str) -> float:
    """A quota as a user types it, in GB a day."""
    match = _QUOTA.fullmatch(text)
    if not match or not 0 < float(match["number"]) < 1e30:
        raise InputError(f"{text!r} is not a quota: write it like 150GB/day, 1.2TB/day or 5Mbit/s")
    if match["unit"] == "b":
        amount, period = match["number"] + match["prefix"].upper(), match["period"] or "day"
        raise InputError(
            f"the quota {text!r} could mean bytes or bits: "
            f"write {amount}B/{period} or {amount}bit/{period}"
        )
    power = " kmgt".index(match["prefix"].lower() or " ")
    size = float(match["number"]) * math.pow(1024 if match["binary"] else 1000, power)
    size /= 8 if match["unit"].lower().startswith("bit") else 1
    return size * _PERIODS_A_DAY[(match["period"] or "d")[0].lower()] / 1e9


@dataclass(frozen=True)
class Verdict:
    gb_per_day: float
    detectors: int | None
    best: Figures | None
    smallest: Figures

    @classmethod
    def of(cls, rows: list[Figures], gb_per_day: float, detectors: int | None) -> "Verdict":
        """The best has the least noise at the 95th percentile: a median hides ruined detectors."""
        ours = sorted((row for row in rows if not row.peer), key=lambda row: row.gb_per_day)
        fitting = [row for row in ours if row.gb_per_day <= gb_per_day]
        return cls(gb_per_day, detectors, min(fitting, key=_harm, default=None), ours[0])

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


def _harm(row: Figures) -> float:
    if math.isnan(row.noise_increase_p95):
        return 0.0 if row.codec == "lossless" else math.inf
    return row.noise_increase_p95


def volume(gb: float) -> str:
    if math.isnan(gb):
        return "–"
    return f"{gb:,.0f}" if gb >= 100 else f"{gb:#.3g}"
