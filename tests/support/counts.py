"""Detectors with few counts of noise, so that rounding them matters."""

import numpy as np

from support.files import START, added_noise, info

SIGMA, N = 3, 6000
COUNTS = np.rint(np.random.default_rng(0).normal(100, SIGMA, (8, N))).astype("i2")
TIMES = START + np.arange(N) / 100
LOSSY = [((), 0.036), (("--max-noise", "1%"), 0.0115)]
"""Options, and the most noise that they may add."""


def check_noise(back, values, original, most):
    """The noise that was truly added is within the promise, and the receipts say so."""
    true = np.median(added_noise(values, original, np.median(np.std(original, axis=-1))))
    described = info(back.with_name("packed.tpk"))
    assert 0 < true < most
    assert described["noise_increase"]["median"] > 0.85 * true
    return described
