"""The noise that a lossy copy really has, measured against the exact one, beside its receipts."""

from collections import Counter, defaultdict
from typing import Any

import numpy as np

from ..codec.internal import DEFAULT_BAND, Array, Receipt
from ._measures import Band, median_and_p95, noise_increase

# How many of the detectors whose noise rose most are listed.
_WORST = 5
# Finding the floor is slow. After a stream's first 2**26 samples, which take half a minute, only
# one in 50 frames of the same detectors is measured.
_ALL_UP_TO, _THEN_ONE_IN = 1 << 26, 50


class ReceiptAudit:
    """Adds up each detector's harm, which is error² / floor², over the frames that it measures."""

    def __init__(self, band: Band = DEFAULT_BAND) -> None:
        self._band = band
        # By stream and detector: samples, and their sums of measured and of stated harm.
        self._sums: dict[str, dict[str, Array]] = defaultdict(dict)
        self._lossy: Counter[str] = Counter()
        self._frames: Counter[tuple[str, str]] = Counter()

    def add(
        self, stream: str, names: list[str], exact: Array, lossy: Array, receipt: Receipt
    ) -> None:
        self._lossy[stream] += exact.size
        self._frames[stream, names[0]] += 1
        if self._lossy[stream] > _ALL_UP_TO and self._frames[stream, names[0]] % _THEN_ONE_IN != 1:
            return
        increases = np.array([noise_increase(exact, lossy, self._band), receipt.noise_increase])
        terms = exact.shape[1] * np.vstack([np.ones(len(names)), increases * (2 + increases)])
        sums = self._sums[stream]
        for name, own in zip(names, terms.T, strict=True):
            # A dead detector has no noise to increase.
            if not np.isnan(own).any():
                sums[name] = sums.get(name, 0) + own

    def as_json(self) -> list[dict[str, Any]]:
        streams = sorted(self._sums.items())
        return [_report(name, self._lossy[name], sums) for name, sums in streams if sums]


def _report(stream: str, lossy: int, sums: dict[str, Array]) -> dict[str, Any]:
    names, (samples, *harms) = list(sums), np.array(list(sums.values())).T
    measured, stated = np.sqrt(1 + np.array(harms) / samples) - 1
    return {
        "name": stream,
        "detectors": len(names),
        "lossy_samples": lossy,
        "measured_samples": int(samples.sum()),
        "measured": dict(zip(("median", "p95"), median_and_p95(measured), strict=True)),
        "receipts": dict(zip(("median", "p95"), median_and_p95(stated), strict=True)),
        "worst": [
            {"name": names[row], "measured": float(measured[row]), "receipt": float(stated[row])}
            for row in np.argsort(-measured)[:_WORST]
        ],
    }
