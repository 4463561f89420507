"""Any codec keeps a promise about noise if it spends enough bits, so the bits are judged too."""

from ....codec import Settings
from ..._simulate import Tod
from ..check import SIZE_ALLOWANCE, Case, Estimate
from ..context import RunContext
from ..estimators.theory import most_bits
from ..simulation.noise import WHITE
from ..simulation.round_trip import encode, probe_noise

_ROWS = 256


def check_white_sizes(context: RunContext) -> None:
    tod = probe_noise(context.rng("size"))[:_ROWS]
    for settings in context.config.codecs:
        check_size(context, Case(WHITE.name, settings.label), encode(tod, settings), tod)


def check_size(
    context: RunContext, case: Case, blob: bytes, tod: Tod, extra_bits: float = 0
) -> None:
    """Every byte counts. `extra_bits` is what `tod` may cost beyond white noise at its floor."""
    limit = most_bits(Settings.from_label(case.codec), extra_bits)
    bits = Estimate(8 * len(blob) / tod.size)
    sized = Case(case.noise, case.codec)
    context.record(sized.check("size", "bits", bits, limit, SIZE_ALLOWANCE, at_most=True))
