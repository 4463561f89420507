"""A check is a measured value, its expectation and a tolerance. Each kind has a title and rule."""

import math
from dataclasses import dataclass, replace
from typing import Literal

from scipy import stats

# A run makes some 500 checks. At this many σ, chance fails one of them in about one run of 300.
SIGMAS_ALLOWED = 4.5

# Added to the statistical error, because a codec estimates its mean and σ from a few thousand
# samples. Round figures: a share of the added noise power, and a share of the signal.
POWER_ALLOWANCE = 0.01
GAIN_ALLOWANCE = 0.002
# A share of the promised noise, for a floor that must be estimated beneath something louder.
FLOOR_ALLOWANCE = 0.1
# Bits a sample for headers, models, shared modes and escapes.
SIZE_ALLOWANCE = 0.25
# The largest share of the added noise that a receipt may miss.
UNDERSTATEMENT = 0.25

MapMethod = Literal["streamed", "drawn"]


@dataclass(frozen=True)
class Estimate:
    """A value and its one-σ error.

    `freedom` is the error's own degrees of freedom, if it comes from the scatter of a few values.
    `trials` is the number of estimates of which this is the most significant.
    """

    value: float
    error: float = 0.0
    freedom: float = math.inf
    trials: int = 1

    @property
    def margin(self) -> float:
        """The deviation that is as rare as one of SIGMAS_ALLOWED in a single normal value."""
        chance = stats.norm.sf(SIGMAS_ALLOWED) / self.trials
        return float(stats.t.isf(chance, self.freedom)) * self.error


@dataclass(frozen=True)
class Check:
    """With no `tolerance` the value is only reported. With `at_most` it may be any lower.

    The fields' names are the keys of the JSON output. `test` is a key of CHECK_KINDS.
    """

    test: str
    noise: str
    codec: str
    subject: str
    hits: int | None
    method: MapMethod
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
    method: MapMethod = "streamed"

    def check(
        self,
        test: str,
        subject: str,
        found: Estimate,
        expected: float | None = None,
        allowance: float | None = 0.0,
        at_most: bool = False,
    ) -> Check:
        """Allows the estimate's margin and the `allowance`. If that is None, nothing is judged."""
        tolerance = None
        if expected is not None and allowance is not None:
            tolerance = float(found.margin + allowance)
        return Check(
            test=test,
            noise=self.noise,
            codec=self.codec,
            subject=subject,
            hits=self.hits,
            method=self.method,
            value=float(found.value),
            error=float(found.error),
            expected=None if expected is None else float(expected),
            tolerance=tolerance,
            at_most=at_most,
        )

    def check_fit(self, test: str, subject: str, chi2: float, freedom: int) -> Check:
        """Reduced χ², which fails when it is less likely than a deviation of SIGMAS_ALLOWED."""
        limit = float(stats.chi2.isf(stats.norm.sf(SIGMAS_ALLOWED), freedom)) / freedom
        reduced = Estimate(chi2 / freedom, (2 / freedom) ** 0.5)
        check = self.check(test, subject, reduced, expected=1, at_most=True)
        return replace(check, tolerance=limit - 1)


_SIGMAS = f"{SIGMAS_ALLOWED:g}σ"
_POWER = f"{_SIGMAS} + {POWER_ALLOWANCE:.0%} of it"


@dataclass(frozen=True)
class CheckKind:
    """How one value of `Check.test` is shown to the user."""

    title: str
    rule: str
    percent: bool = True


CHECK_KINDS = {
    "increase": CheckKind(
        "Noise increase Δσ/σ",
        f"plain: theory, within {_POWER}; the others: no more than that above their limit",
    ),
    "paper": CheckKind("Δσ/σ against the paper", f"its value, within {_SIGMAS} + twice its error"),
    "drawing": CheckKind("Δσ/σ drawn, less streamed", f"0, within {_SIGMAS}"),
    "gain": CheckKind("Gain of the maps", f"100%, within {_SIGMAS} + {GAIN_ALLOWANCE:.1%}"),
    "tilt": CheckKind("Tilt of the added noise in ℓ", f"0, within {_SIGMAS} (+ 2% for 1/f noise)"),
    "flat": CheckKind(
        "Added noise against a constant", f"χ² a bin, as likely as {_SIGMAS}", percent=False
    ),
    "sky": CheckKind("Input realisation over CAMB", "none, as it is not the codec's doing"),
    "recovery": CheckKind(
        "Spectra against input + noise", f"χ² a bin, as likely as {_SIGMAS}", percent=False
    ),
    "halves": CheckKind(
        "Cross-spectrum of halves over the control's",
        f"100%, or 1/γ² without γ, within {_SIGMAS} + {2 * GAIN_ALLOWANCE:.1%}",
    ),
    "large scales": CheckKind(
        "Raw data: Δσ/σ at large scales", f"at most 2%, or the noise budget, within {_POWER}"
    ),
    "leakage": CheckKind(
        "Raw data: temperature leaked into polarisation",
        f"0, within {_SIGMAS}; for the worst pair, what is as likely",
    ),
    "floor": CheckKind(
        "Hidden floors: Δσ/σ in the map",
        f"at most the budget, or twice the default's nominal noise, within {_SIGMAS} + "
        f"{FLOOR_ALLOWANCE:.0%} of it",
    ),
    "receipt": CheckKind(
        "Hidden floors: share of Δσ/σ that the receipts miss",
        f"at most {UNDERSTATEMENT:.0%}, within {_SIGMAS}",
    ),
    "size": CheckKind(
        "Size, bits a sample",
        f"at most the codec's bits, or a uniform quantiser's entropy, + {SIZE_ALLOWANCE:g}",
        percent=False,
    ),
    "moments": CheckKind(
        "Moments of the added map noise",
        f"skewness 0; kurtosis a sample's over the hits; within {_SIGMAS} (+ 20% of the kurtosis)",
        percent=False,
    ),
    "flux": CheckKind(
        "Flux bias of sources",
        f"faint: an ideal quantiser's, within {_SIGMAS} + {GAIN_ALLOWANCE:.1%}; bright, default: "
        "no worse than a quantiser with escapes + 1%; budget: 0",
    ),
    "significance": CheckKind(
        "Detection significance", "none; in brackets is the control's", percent=False
    ),
    "lossless": CheckKind(
        "Lossless coding of the codes, bits a sample",
        "entropy within 0.01 of theory; FLAC saves nothing",
        percent=False,
    ),
}
