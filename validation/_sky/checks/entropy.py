"""The paper's finding that FLAC makes the few-bit codes no smaller, and the codes' entropy."""

import numpy as np
from scipy import stats

from ..._peer_libraries import flac
from ..check import Case, Estimate
from ..context import RunContext
from ..estimators.theory import ENTROPY
from ..simulation.noise import REAL, WHITE
from ..simulation.round_trip import PLAIN, PROBE_SHAPE, codes_of, round_trips

_ROWS = 256
_FLAC_LEVEL = 8
# In bits. A σ that is 1% off moves the entropy by about this at 3 bits, and by less at fewer.
_ENTROPY_ALLOWANCE = 0.01


def check_flac(context: RunContext) -> None:
    for noise in (WHITE, REAL):
        tod = noise.draw(context.rng(f"flac {noise.name}"), _ROWS * PROBE_SHAPE[1], stokes=0)
        for bits, (label, decoded) in enumerate(round_trips(tod.reshape(_ROWS, -1), PLAIN), 1):
            codes, case = codes_of(decoded, bits), Case(noise.name, label)
            entropy = Estimate(stats.entropy(np.bincount(codes.ravel()), base=2))
            size = flac(codes.reshape(1, -1) - 2 ** (bits - 1), _FLAC_LEVEL).size
            saved = Estimate(bits - 8 * size / codes.size)
            context.record(
                case.check("lossless", "entropy", entropy, ENTROPY[bits], _ENTROPY_ALLOWANCE),
                case.check("lossless", "FLAC", Estimate(bits - saved.value)),
                case.check("lossless", "saved by FLAC", saved, 0, at_most=True),
            )
