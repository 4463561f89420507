"""What each kind of check measures and how it is judged, in the words shown to the user."""

from dataclasses import dataclass

from .check import GAIN_ALLOWANCE, POWER_ALLOWANCE, SIGMAS_ALLOWED

_SIGMAS = f"{SIGMAS_ALLOWED:g}σ"
_POWER = f"{_SIGMAS} + {POWER_ALLOWANCE:.0%} of it"


@dataclass(frozen=True)
class Test:
    title: str
    rule: str
    percent: bool = True


TESTS = {
    "increase": Test(
        "Noise increase Δσ/σ",
        f"plain: theory, within {_POWER}; the others: no more than that above their limit",
    ),
    "paper": Test("Δσ/σ against the paper", f"its value, within {_SIGMAS} + twice its error"),
    "drawing": Test("Δσ/σ drawn, less streamed", f"0, within {_SIGMAS}"),
    "gain": Test("Gain of the maps", f"100%, within {_SIGMAS} + {GAIN_ALLOWANCE:.1%}"),
    "tilt": Test("Tilt of the added noise in ℓ", f"0, within {_SIGMAS} (+ 2% for 1/f noise)"),
    "flat": Test("Added noise against a constant", f"χ² a bin, as likely as {_SIGMAS}", False),
    "sky": Test("Input realisation over CAMB", "none, as it is not the codec's doing"),
    "recovery": Test(
        "Spectra against input + noise", f"χ² a bin, as likely as {_SIGMAS}", percent=False
    ),
    "halves": Test(
        "Cross-spectrum of halves over the control's",
        f"100%, or 1/γ² without γ, within {_SIGMAS} + {2 * GAIN_ALLOWANCE:.1%}",
    ),
    "large scales": Test(
        "Raw data: Δσ/σ at large scales", f"at most 2%, or the noise budget, within {_POWER}"
    ),
    "leakage": Test("Raw data: temperature leaked into polarisation", f"0, within {_SIGMAS}"),
    "moments": Test(
        "Moments of the added map noise",
        f"skewness 0; kurtosis a sample's over the hits; within {_SIGMAS} (+ 20% of the kurtosis)",
        percent=False,
    ),
    "flux": Test(
        "Flux bias of sources",
        f"faint: the quantiser's own, within {_SIGMAS} + {GAIN_ALLOWANCE:.1%}; bright, default: "
        "no worse than a quantiser with escapes + 1%; budget: 0",
    ),
    "significance": Test("Detection significance", "none; in brackets is the control's", False),
    "lossless": Test(
        "Lossless coding of the codes, bits a sample",
        "entropy within 0.01 of theory; FLAC saves nothing",
        percent=False,
    ),
}
