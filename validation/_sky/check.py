"""A measured value, what it should be, and how far from that it may lie."""

import math
from dataclasses import dataclass
from typing import Literal

from scipy import stats

# A run makes some 450 checks. At this many σ, chance fails one of them in about one run of 300.
SIGMAS_ALLOWED = 4.5

# What estimating a mean and a σ from a few thousand samples may cost, on top of the statistics:
# a share of the added noise power, and of the signal.
POWER_ALLOWANCE = 0.01
GAIN_ALLOWANCE = 0.002

Method = Literal["streamed", "drawn"]


@dataclass(frozen=True)
class Estimate:
    value: float
    error: float = 0.0


@dataclass(frozen=True)
class Check:
    """With no `tolerance` the value is only reported. With `at_most` it may be any lower."""

    test: str
    noise: str
    codec: str
    subject: str
    hits: int | None
    method: Method
    value: float
    error: float
    expected: float | None = None
    tolerance: float | None = None
    at_most: bool = False

    @property
    def passed(self) -> bool | None:
        if self.expected is None or self.tolerance is None:
            return None
        excess = self.value - self.expected
        within = (excess if self.at_most else abs(excess)) <= self.tolerance
        return within and math.isfinite(self.value + self.error)


@dataclass(frozen=True)
class Case:
    """One codec's part in one observation, from which its checks are made."""

    noise: str
    codec: str
    hits: int | None = None
    method: Method = "streamed"

    def check(
        self,
        test: str,
        subject: str,
        found: Estimate,
        expected: float | None = None,
        allowance: float | None = 0.0,
        at_most: bool = False,
    ) -> Check:
        """Allows SIGMAS_ALLOWED errors and the `allowance`. If that is None, nothing is judged."""
        tolerance = None
        if expected is not None and allowance is not None:
            tolerance = float(SIGMAS_ALLOWED * found.error + allowance)
        where = (test, self.noise, self.codec, subject, self.hits, self.method)
        expected = None if expected is None else float(expected)
        return Check(*where, float(found.value), float(found.error), expected, tolerance, at_most)

    def check_fit(self, test: str, subject: str, chi2: float, freedom: int) -> Check:
        """χ² for each degree of freedom, which may be as unlikely as SIGMAS_ALLOWED and no more."""
        limit = float(stats.chi2.isf(stats.norm.sf(SIGMAS_ALLOWED), freedom)) / freedom
        where = (test, self.noise, self.codec, subject, self.hits, self.method)
        return Check(*where, float(chi2) / freedom, (2 / freedom) ** 0.5, 1.0, limit - 1, True)
