"""Picks the lowest noise that fits a quota, and says how much may be sent. It does no I/O.

Two parts keep the promise. The gate never lets more than the quota into any window. The level
makes the compressor produce a little less than that, so that the gate seldom holds anything back.

The level is solved for, not searched for. Halving the harm costs half a bit a sample, whatever
the data, so each span tells what it would have cost at any level. The mean of that, and of the
load, over the last window gives the level at which a window just fits. So a load that repeats
every window gets a steady level, and a step in the load has passed after little more than one.
"""

import math

from ....codec.internal import NOISE_RANGE
from .ledger import Ledger, SentBytes

# Shares of the quota. The level aims at the middle of the promised 97 to 100%. Ordinary data
# stops short of the whole, which leaves room for heartbeats and for urgent streams.
_AIM = 0.985
_ORDINARY_CAP = 0.994
_CAP = 0.998
# Larger spans than this share are spread out, or a window would hold one more or one less.
_BURST = 0.005
# What answers to requests get while they wait, and ordinary data while urgent data floods.
LEAST_SHARE = 0.1
# A backlog that outlasts a window is repaid with this share of itself in each window, but with
# at most 15% of the quota: near 3 bits, that nearly doubles the noise.
_REPAYMENT, _MOST_REPAID = 0.075, 0.15
# As the backlog fills this much of its room, the level rises to the ceiling.
_DEBT_BEGINS, _DEBT_IS_FULL = 0.4, 0.75
# The first data may be a burst, so it is never taken for the load of less than this many windows.
_LEAST_AGE = 0.2
# Until a span has shown otherwise, samples are taken for white noise, which costs this much more
# than the rate-distortion bound.
_USUAL_EXCESS_BITS = 0.08
# The level stays until it is wrong by this fraction of itself, or 0.007 bits.
_HYSTERESIS = 0.01

# The first three are of the streams that share the level: samples taken in, samples packed, and
# those of them whose size follows the level. `excess` is their bytes beyond the bound.
_LOAD = ("taken", "packed", "lossy", "excess", "fixed", "urgent", "backlog")


def bound_bits(noise: float) -> float:
    """The least that a sample of white noise can cost at this noise increase."""
    return 0.5 * math.log2(1 + 1 / (noise * (2 + noise)))


def _noise_at(bits: float) -> float:
    return math.sqrt(1 + 1 / (4**bits - 1)) - 1


class QuotaController:
    """`quota` is the bytes of one `window` of seconds. Call `advance` often, and read `noise`."""

    def __init__(self, quota: float, window: float, ceiling: float) -> None:
        self.quota, self.window, self.ceiling = quota, window, ceiling
        self.ledger = Ledger(window, _LOAD)
        self.sent = SentBytes(window, quota), SentBytes(window, quota)
        """Ordinary, and urgent."""
        self.now = 0.0
        """The seconds that `advance` has added."""
        self.noise = NOISE_RANGE[0]
        self.age = 0.0
        """Seconds since the first samples."""
        self.burst = _BURST * quota
        self.credit = self.burst
        """What ordinary data may send without getting ahead of an even pace."""
        self.total = 0
        """All that was ever sent."""
        self.needed = 0.0
        """The bytes that a window would take at the ceiling."""

    @property
    def volume(self) -> float:
        """The bytes sent in the last window."""
        return sum(one.total for one in self.sent)

    @property
    def spare(self) -> float:
        """What the window has left for heartbeats."""
        return _CAP * self.quota - self.volume

    @property
    def fits(self) -> bool:
        return self.needed <= _CAP * self.quota

    def take(self, samples: int) -> None:
        """Samples have come in for a stream that shares the level."""
        self.ledger.add("taken", samples)

    def pack_shared(self, size: int, samples: int, lossy: int, noise: float) -> None:
        """`lossy` of the samples were coded at this level. Others are constant or exact."""
        self.ledger.add("packed", samples)
        self.ledger.add("lossy", lossy)
        self.ledger.add("excess", size - lossy * bound_bits(noise) / 8)

    def pack_fixed(self, size: int) -> None:
        """Bytes that no level changes: other codecs, attachments, headers, and repeats."""
        self.ledger.add("fixed", size)

    def reserve(self, size: int) -> None:
        """Of what was packed, this is urgent, so ordinary data must leave room for it."""
        self.ledger.add("urgent", size)

    def send(self, size: int, is_urgent: bool) -> None:
        self.sent[is_urgent].add(self.now, size)
        self.credit = max(self.credit - size, -self.quota)
        self.total += size

    def allowance(self, is_urgent: bool, others_wait: bool = False) -> float:
        """The bytes that such data may send now."""
        return min(self.room(is_urgent, others_wait), math.inf if is_urgent else self.credit)

    def room(self, is_urgent: bool, others_wait: bool = False) -> float:
        """The bytes that the window still has for such data."""
        ordinary, urgent = (one.total for one in self.sent)
        most_urgent = (1 - LEAST_SHARE) * self.quota
        if is_urgent:
            return (
                _CAP * self.quota - urgent - max(ordinary, others_wait * LEAST_SHARE * self.quota)
            )
        reserved = max(urgent, min(self.ledger.total("urgent"), most_urgent))
        return _ORDINARY_CAP * self.quota - ordinary - reserved

    def advance(self, seconds: float, backlog: int, free: int, answers: float = 0) -> None:
        """`backlog` is the live data that waits, and `free` the spool's room for more.

        `answers` is what waits in answer to requests.
        """
        ledger = self.ledger
        self.now += seconds
        for one in self.sent:
            one.expire(self.now)
        if self.age or ledger.total("taken") or ledger.total("fixed"):
            self.age += seconds
        lows = ledger.rows["backlog"]
        lows[: ledger.advance(seconds)] = backlog
        lows[0] = min(lows[0], backlog)
        # Credit that an outage left unspent is kept for the backlog, but an idle link saves none.
        most = self.quota * (1 if backlog or answers else _BURST)
        self.credit = min(self.credit + _ORDINARY_CAP * self.quota * seconds / self.window, most)
        repaid = min(_REPAYMENT * ledger.least("backlog") / self.quota, _MOST_REPAID)
        noise = self._fitting((_AIM - repaid - min(answers / self.quota, LEAST_SHARE)) * self.quota)
        filled = backlog / max(1, backlog + free)
        debt = min(max(0, filled - _DEBT_BEGINS) / (_DEBT_IS_FULL - _DEBT_BEGINS), 1)
        noise *= (self.ceiling / noise) ** debt
        is_at_limit = not NOISE_RANGE[0] * 1.0001 < noise < self.ceiling / 1.0001
        if is_at_limit or abs(noise / self.noise - 1) > _HYSTERESIS:
            self.noise = min(float(f"{noise:.3g}"), self.ceiling)

    def _fitting(self, volume: float) -> float:
        """The lowest level at which a window takes this many bytes, or else the ceiling."""
        age = max(self.age, _LEAST_AGE * self.window)
        taken, packed, lossy, excess, fixed = (
            self.ledger.smoothed(account, age) for account in _LOAD[:5]
        )
        if not packed:
            packed, lossy, excess = 1, 1, _USUAL_EXCESS_BITS / 8
        fixed += taken * excess / packed
        lossy *= taken / packed
        finest, coarsest = bound_bits(NOISE_RANGE[0]), bound_bits(self.ceiling)
        self.needed = fixed + lossy * coarsest / 8
        if self.needed >= volume:
            return self.ceiling
        if fixed + lossy * finest / 8 <= volume:
            return NOISE_RANGE[0]
        return _noise_at(8 * (volume - fixed) / lossy)
