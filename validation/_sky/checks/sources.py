"""Clusters and point sources, from faint to planet-bright, under a matched filter."""

import math
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ....codec import Settings
from ..._measures import Floats
from .. import figures
from ..check import GAIN_ALLOWANCE, Case, Estimate
from ..context import RunContext
from ..estimators.matched_filter import STRIP, MatchedFilter, SourceKind
from ..estimators.theory import ESCAPE, IDEAL_3_BITS, response
from ..simulation.noise import REAL, SIGMAS, WHITE, NoiseModel
from ..simulation.observe import Observation, observe

# Peaks in units of a sample's noise, which is 6.2 mK.
PEAKS: dict[SourceKind, tuple[float, ...]] = {
    "cluster": (-0.03, -0.1, -0.3),
    "point": (0.1, 0.3, 1, 2, 4, 10, 100, 1000),
}
_NOISE = NoiseModel(WHITE.name, coloured=False, step=REAL.step)
# Up to this peak, sources are too faint to move a codec's σ, and so may stand close together.
_FAINT = 0.3
# Between 1σ and 10σ a predictor takes up part of a source, and a scan across one raises σ.
_BRIGHT_ALLOWANCE = 0.01


def check_sources(context: RunContext) -> None:
    compared_codecs, rng = context.config.compared_codecs, context.rng("sources")
    strips = 1 + sum(map(len, PEAKS.values()))
    parts = (context.workers.part(index, strips) for index in range(strips))

    def scan(signal: Floats) -> Observation:
        sky = (SIGMAS[0] * signal[None]).astype(np.float32)
        return observe(STRIP, sky, _NOISE, context.config.hits, compared_codecs, next(parts), rng)

    blank = scan(np.zeros(STRIP.shape))
    checks = []
    for kind, peaks in PEAKS.items():
        matched = MatchedFilter(kind, context.cmb[0], SIGMAS[0] ** 2 / blank.depth)
        for peak in peaks:
            at = _positions(crowded=abs(peak) <= _FAINT)
            signal = matched.place(peak * at)
            observed = scan(signal)
            flux = SIGMAS[0] * matched(signal)[at].mean()
            for settings in compared_codecs:
                scatter = matched(blank.added[settings.label][0]).std()
                lost = matched(observed.added[settings.label][0])[at].mean() / flux
                bias = Estimate(lost, scatter / math.sqrt(at.sum()) / abs(flux))
                kept = response(IDEAL_3_BITS, signal, math.inf if settings.plain else ESCAPE)
                predicted = SIGMAS[0] * matched(kept - signal)[at].mean() / flux
                case = Case(_NOISE.name, settings.label, observed.depth)
                subject = f"{kind} {peak:g}σ"
                expected, allowance = _rule(settings, peak, predicted)
                checks.append(case.check("flux", subject, bias, expected, allowance))
                sigma = math.hypot(matched.sigma, scatter)
                after = Estimate(abs(flux) * (1 + lost) / sigma, abs(flux) * bias.error / sigma)
                before = abs(flux) / matched.sigma
                checks.append(case.check("significance", subject, after, before, allowance=None))
    context.record(*checks)
    context.results.figures["sources"] = partial(figures.sources, checks, PEAKS)


def _rule(settings: Settings, peak: float, predicted: float) -> tuple[float, float | None]:
    """The flux bias to expect and its allowance, from that of a quantiser with a known σ."""
    if settings.max_noise is not None:
        return 0, GAIN_ALLOWANCE
    if abs(peak) <= _FAINT:
        return predicted, GAIN_ALLOWANCE
    if settings.plain:
        return predicted, None
    return 0, abs(predicted) + _BRIGHT_ALLOWANCE


def _positions(crowded: bool) -> NDArray[np.bool_]:
    """Every 13 arcminutes, or else so that no scan meets two sources."""
    at = np.zeros(STRIP.shape, bool)
    for index, ring in enumerate(range(12, STRIP.rings, 24)):
        at[ring, slice(5, None, 10) if crowded else 30 + 60 * index] = True
    return at
