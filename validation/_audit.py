"""The noise that a lossy copy really has, measured against the exact one, beside its receipts."""

from collections import defaultdict
from typing import Any

import numpy as np

from ..codec.internal import DEFAULT_BAND, Array, Receipt
from ._measures import Band, median_and_p95, noise_increase

# How many of the detectors whose noise rose most are listed.
_WORST = 5


class ReceiptAudit:
    """Adds up each detector's harm, which is error² / floor², over the frames that it is shown."""

    def __init__(self, band: Band = DEFAULT_BAND) -> None:
        self._band = band
        # By stream and detector: samples, and their sums of measured and of stated harm.
        self._sums: dict[str, dict[str, Array]] = defaultdict(dict)

    def add(
        self, stream: str, names: list[str], exact: Array, lossy: Array, receipt: Receipt
    ) -> None:
        increases = np.array([noise_increase(exact, lossy, self._band), receipt.noise_increase])
        terms = exact.shape[1] * np.vstack([np.ones(len(names)), increases * (2 + increases)])
        sums = self._sums[stream]
        for name, own in zip(names, terms.T, strict=True):
            # A dead detector has no noise to increase.
            if not np.isnan(own).any():
                sums[name] = sums.get(name, 0) + own

    def as_json(self) -> list[dict[str, Any]]:
        return [_report(name, sums) for name, sums in sorted(self._sums.items()) if sums]


def _report(stream: str, sums: dict[str, Array]) -> dict[str, Any]:
    names, (samples, *harms) = list(sums), np.array(list(sums.values())).T
    measured, stated = np.sqrt(1 + np.array(harms) / samples) - 1
    return {
        "name": stream,
        "detectors": len(names),
        "lossy_samples": int(samples.sum()),
        "measured": dict(zip(("median", "p95"), median_and_p95(measured), strict=True)),
        "receipts": dict(zip(("median", "p95"), median_and_p95(stated), strict=True)),
        "worst": [
            {"name": names[row], "measured": float(measured[row]), "receipt": float(stated[row])}
            for row in np.argsort(-measured)[:_WORST]
        ],
    }
