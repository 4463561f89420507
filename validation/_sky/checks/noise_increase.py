"""The paper's pipeline: Δσ/σ in streamed and drawn maps, which other checks then share."""

from functools import partial

import numpy as np

from ....codec import Settings
from .. import figures
from ..check import GAIN_ALLOWANCE, POWER_ALLOWANCE, Case, Estimate, MapMethod
from ..context import RunContext
from ..estimators import theory
from ..estimators.spectra import Spectra, fit_amplitude, noise_increase, spectra_of
from ..paper_tables import PUBLISHED, depths
from ..simulation.deep_maps import draw_maps
from ..simulation.noise import WHITE, NoiseModel, at_depth
from ..simulation.observe import Observation, observe
from ..simulation.round_trip import PLAIN
from ..sphere.patch import CHANNELS
from .cross_spectra import check_halves
from .power_spectra import check_recovery
from .whiteness import check_flatness, check_moments

# The depth of the paper's figures.
_SHOWN_HITS = 1_024_000


def check_streamed_maps(context: RunContext, noise: NoiseModel) -> None:
    """Every sample of every pass through every codec."""
    config, rng = context.config, context.rng(f"streamed {noise.name}")
    scan = partial(observe, context.patch, context.sky, noise, codecs=config.codecs, rng=rng)
    if noise.coloured:
        observed = scan(hits=config.hits, workers=context.workers)
    else:
        first, second = (
            scan(hits=config.hits / 2, workers=context.workers.part(half, 2), without_gamma=True)
            for half in range(2)
        )
        check_halves(context, first, second)
        observed = first.joined(second, [settings.label for settings in config.codecs])
        del first, second

    control, added = _measure(context, noise, observed, "streamed")
    check_flatness(context, noise, observed.depth, control, added)
    maps = context.sky + observed.noise
    for label, error in observed.added.items():
        share = fit_amplitude(maps, error)
        gain = Estimate(1 + share.value, share.error)
        context.record(
            Case(noise.name, label, observed.depth).check("gain", "IQU", gain, 1, GAIN_ALLOWANCE)
        )
    if not noise.coloured:
        check_moments(context, observed)
        check_recovery(context, observed, "streamed", control, added)
        context.results.figures["maps"] = figures.maps(context.patch, context.sky, observed, PLAIN)


def check_drawn_maps(context: RunContext, noise: NoiseModel) -> None:
    """Draw the depth that was streamed, to compare the two, and then the paper's greater ones."""
    streamed = {
        (check.codec, check.subject): check
        for check in context.results.checks
        if (check.test, check.noise, check.method) == ("increase", noise.name, "streamed")
    }
    streamed_hits = next(iter(streamed.values())).hits or 0
    wanted = [streamed_hits, *(hits for hits in depths(noise.name) if hits > streamed_hits)]
    for index, hits in enumerate(wanted):
        sampled = at_depth(noise, hits) if hits > streamed_hits else noise
        rng = context.rng(f"drawn {noise.name} {hits}")
        workers = context.workers.part(index, len(wanted))
        observed = draw_maps(
            context.patch, context.sky, sampled, hits, context.levels, workers, rng
        )
        control, added = _measure(context, sampled, observed, "drawn")
        if (noise, hits) == (WHITE, _SHOWN_HITS):
            check_recovery(context, observed, "drawn", control, added)

    for drawn in list(context.results.checks):
        case = Case(drawn.noise, drawn.codec, drawn.hits, drawn.method)
        twin = Case(noise.name, drawn.codec, streamed_hits, "drawn")
        if drawn.test == "increase" and case == twin:
            other = streamed[drawn.codec, drawn.subject]
            gap = Estimate(drawn.value - other.value, float(np.hypot(drawn.error, other.error)))
            context.record(case.check("drawing", drawn.subject, gap, 0))


def _measure(
    context: RunContext, noise: NoiseModel, observed: Observation, method: MapMethod
) -> tuple[Spectra, dict[str, Spectra]]:
    """Check each codec's noise increase against theory and the paper."""
    band = context.config.band
    lowest_ms = [min(noise.lowest_m(stokes), band[0]) for stokes in range(3)]
    control, added = spectra_of(context.estimator, observed, context.sky_alm, lowest_ms)
    for stokes, (channel, lowest_m) in enumerate(zip(CHANNELS, lowest_ms, strict=True)):
        power = theory.map_power(context.patch, noise, stokes, band, lowest_m)
        for label, spectra in added.items():
            settings = Settings.from_label(label)
            case = Case(noise.name, label, observed.depth, method)
            found = noise_increase(
                context.estimator,
                added=spectra.high_m[stokes],
                control=control.high_m[stokes],
                band=band,
                lowest_m=lowest_m,
            )
            expected = theory.increase(theory.added_variance(settings, noise, stokes) / power)
            allowance, at_most = POWER_ALLOWANCE * expected, not settings.plain
            context.record(case.check("increase", channel, found, expected, allowance, at_most))
            # The paper's 1/f figures belong to its own range of ℓ.
            comparable = settings.plain and (context.config.nside == 4096 or not noise.coloured)
            if comparable and (row := PUBLISHED.get((noise.name, observed.depth, channel))):
                value, error = row[PLAIN.index(settings)]
                context.record(case.check("paper", channel, found, value, 2 * error))
    return control, added
