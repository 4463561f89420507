"""The choice of codec."""

import re
from dataclasses import dataclass
from enum import IntEnum
from numbers import Real
from typing import Self

from ._errors import InputError, whole_number


class _UnstatedBand(tuple[float, float]):
    """The default band. The same two numbers, if a user states them, also confine the floor."""


# The fewest bits at which the paper's quantiser adds under 2% to the noise.
DEFAULT_BITS = 3
MAX_BITS = 8
# Two spans. From this many samples, white noise's σ is known to 1 / sqrt(2 × 8192), or 0.8%.
DEFAULT_WINDOW = 8192
# Above most 1/f noise and signal, and below the roll-off of a readout's anti-aliasing filter.
DEFAULT_BAND: tuple[float, float] = _UnstatedBand((0.1, 0.25))
NOISE_RANGE = (0.001, 0.1)
WINDOW_RANGE = (64, 1 << 30)
# From the shortest track that is coded to the longest default span (see _container/partition.py).
FRAME_SAMPLES_RANGE = (16, 1 << 18)
# Five bins of a 256-sample spectrum: with fewer, one line would set the white level.
NARROWEST_BAND = 0.02

# The floor is that of the quietest band. The lowest holds 65 bins of a track's spectrum.
_FLOOR_EDGES = (0.004, 0.02, 0.05, 0.1, 0.25)

_HOW_TO_WRITE_NOISE = "write a percentage from 0.1% to 10%, such as 1%, or a fraction, such as 0.01"


class Method(IntEnum):
    LOSSLESS = 0
    PLAIN = 1
    DEFAULT = 2
    BUDGET = 3

    @property
    def is_fixed_rate(self) -> bool:
        return self in (Method.PLAIN, Method.DEFAULT)

    def label(self, bits: int, max_noise: float) -> str:
        if self is Method.LOSSLESS:
            return "lossless"
        if self is Method.BUDGET:
            return f"budget-{100 * max_noise:.6g}%"
        return f"{self.name.lower()}-{bits}"


@dataclass(frozen=True)
class Settings:
    """Which codec to use. Give at most one of `bits`, `max_noise` and `lossless`.

    bits: Lloyd-Max bits a sample, 1 to 8. With no choice made, 3.
    plain: with `bits`, the quantiser alone: no prediction, shared modes or escapes.
    max_noise: the fraction by which the noise may rise, 0.001 to 0.1.
    lossless: keep every sample exactly.
    window: the most samples over which σ and the white level are averaged.
    band: where the white level and the noise floor are measured, as fractions of the sample rate.
        Unless it is given, the floor is sought from 0.004 to 0.25.
    frame_samples: samples of each detector in a frame. None: 4096, more for small arrays.
    """

    bits: int | None = None
    plain: bool = False
    max_noise: float | None = None
    lossless: bool = False
    window: int = DEFAULT_WINDOW
    band: tuple[float, float] = DEFAULT_BAND
    frame_samples: int | None = None

    def __post_init__(self) -> None:
        fixed_rate = self.bits is not None or self.plain
        if fixed_rate + (self.max_noise is not None) + bool(self.lossless) > 1:
            raise InputError(
                "bits (with or without plain), max_noise and lossless are different codecs: "
                "choose one"
            )
        if self.max_noise is not None:
            _check_noise(self.max_noise)
        elif not self.lossless:
            bits = DEFAULT_BITS if self.bits is None else self.bits
            object.__setattr__(self, "bits", whole_number("bits", bits, 1, MAX_BITS))
        whole_number("window", self.window, *WINDOW_RANGE)
        if self.frame_samples is not None:
            whole_number("frame_samples", self.frame_samples, *FRAME_SAMPLES_RANGE)
        object.__setattr__(self, "band", _checked_band(self.band))

    @property
    def label(self) -> str:
        """A short name: default-3, plain-3, budget-1% or lossless."""
        return method_of(self).label(self.bits or 0, self.max_noise or 0.0)

    @classmethod
    def from_label(cls, label: str) -> Self:
        """The settings that `label` names."""
        if label == "lossless":
            return cls(lossless=True)
        if match := re.fullmatch(r"(default|plain)-(\d{1,3})", label):
            return cls(bits=int(match[2]), plain=match[1] == "plain")
        if label.startswith("budget-"):
            return cls(max_noise=parse_noise(label.removeprefix("budget-")))
        raise InputError(
            f"{label!r} names no codec: write it like default-3, plain-2, budget-1% or lossless"
        )


def method_of(settings: Settings) -> Method:
    if settings.lossless:
        return Method.LOSSLESS
    if settings.max_noise is not None:
        return Method.BUDGET
    return Method.PLAIN if settings.plain else Method.DEFAULT


def floor_bands(band: tuple[float, float]) -> tuple[float, ...]:
    """The edges of the broad bands in which the noise floor is sought, for a `band` setting."""
    if isinstance(band, _UnstatedBand):
        return _FLOOR_EDGES
    low, high = band
    # No slivers: each band reaches at least 30% higher than it starts.
    return (low, *(edge for edge in _FLOOR_EDGES if 1.3 * low < edge < high / 1.3), high)


def parse_noise(text: str) -> float:
    """A noise budget as a user types it, as a fraction."""
    number = text.strip().removesuffix("%")
    try:
        value = float(number)
    except ValueError:
        raise InputError(f"{text!r} is not a noise budget: {_HOW_TO_WRITE_NOISE}") from None
    if number != text.strip():
        value = round(value / 100, 12)
    elif value >= 100 * NOISE_RANGE[0]:
        # Read as a fraction where 0.1% was meant, 0.1 would cost a hundred times the noise.
        raise InputError(f"the noise budget {text!r} is ambiguous: {_HOW_TO_WRITE_NOISE}")
    _check_noise(value, repr(text))
    return value


def _check_noise(value: object, as_written: str | None = None) -> None:
    if not isinstance(value, Real):
        raise InputError(f"max_noise must be a fraction, such as 0.01 for 1%, not {value!r}")
    if not NOISE_RANGE[0] <= float(value) <= NOISE_RANGE[1]:
        remedy = _HOW_TO_WRITE_NOISE if as_written else "give 0.001 to 0.1, such as 0.01 for 1%"
        raise InputError(f"the noise budget {as_written or value} is out of range: {remedy}")


def _checked_band(band: tuple[float, float] | None) -> tuple[float, float]:
    if band is None:
        return DEFAULT_BAND
    try:
        low, high = map(float, band)
    except (TypeError, ValueError):
        low = high = 0.0
    if not (low > 0 and high <= 0.5 and round(high - low, 9) >= NARROWEST_BAND):
        raise InputError(
            f"band must be two fractions of the sample rate, above 0, at most 0.5 and at least "
            f"{NARROWEST_BAND} apart, such as {DEFAULT_BAND}, not {band!r}"
        )
    return band if isinstance(band, _UnstatedBand) else (low, high)
