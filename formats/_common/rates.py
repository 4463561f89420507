"""Data rates as people type them: 150GB/day, 5Mbit/s, 50Mbps."""

import re
from typing import NamedTuple

from ...codec import InputError

_RATE = re.compile(
    r"\s*(?P<number>(\d+\.?\d*|\.\d+)(e[-+]?\d+)?)\s*(?P<prefix>[kmgt]?)(?P<binary>i?)"
    r"(?P<unit>bytes?|bits?|b)(?P<period>ps|\s*/\s*(day|d|hour|h|minute|min|second|sec|s))?\s*",
    re.IGNORECASE | re.ASCII,
)
_DAY = 86_400
# By the period's first letter. "p" is that of "ps", as in Mbps.
_SECONDS = {"d": _DAY, "h": 3600, "m": 60, "s": 1, "p": 1}


class DataRate(NamedTuple):
    amount: float
    unit: str
    """One of "bit", "byte", and "b" for a lone small b, which people write for either."""
    seconds: int | None
    """The period, if one was written."""

    @property
    def bits(self) -> float:
        return self.amount * (8 if self.unit == "byte" else 1)


def parse_data_rate(text: str) -> DataRate | None:
    """None unless `text` is a positive amount of bits or bytes, with or without a period."""
    match = _RATE.fullmatch(text)
    if not match or not 0 < float(match["number"]) < 1e30:
        return None
    power = " kmgt".index(match["prefix"].lower() or " ")
    amount = float(match["number"]) * (1024 if match["binary"] else 1000) ** power
    period = (match["period"] or "").lower().lstrip(" /\t")
    unit = "bit" if match["unit"].lower().startswith("bit") else "byte"
    if match["unit"] == "b":
        unit = "bit" if period == "ps" else "b"
    return DataRate(amount, unit, _SECONDS.get(period[:1]))


def parse_quota(text: str) -> float:
    """A quota as a user types it, in bytes a day."""
    rate = parse_data_rate(text)
    if not rate:
        raise InputError(f"{text!r} is not a quota: write it like 150GB/day, 1.2TB/day or 5Mbit/s")
    if rate.unit == "b":
        amount, _, period = text.replace(" ", "").partition("/")
        amount, period = amount[:-1].upper(), period or "day"
        raise InputError(
            f"the quota {text!r} could mean bytes or bits: "
            f"write {amount}B/{period} or {amount}bit/{period}"
        )
    return rate.bits / 8 * (_DAY / (rate.seconds or _DAY))
