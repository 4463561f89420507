"""The paper's pipeline: its two tables, and what else it says of the maps that they come from."""

from functools import partial

import numpy as np

from ....codec import Settings
from .. import figures
from ..check import GAIN_ALLOWANCE, POWER_ALLOWANCE, Case, Estimate, Method
from ..context import Lab
from ..estimators import theory
from ..estimators.estimates import noise_increase, share_of
from ..estimators.spectra import Spectra, spectra_of
from ..paper_tables import PUBLISHED, depths
from ..simulation.deep_maps import draw
from ..simulation.noise import WHITE, Noise, at_depth
from ..simulation.observe import Observation, observe
from ..simulation.round_trip import PLAIN
from ..sphere.patch import CHANNELS
from .cross_spectra import check_halves
from .power_spectra import check_recovery
from .whiteness import check_flatness, check_moments

# The depth of the paper's figures.
_SHOWN_HITS = 1_024_000


def stream(lab: Lab, noise: Noise) -> None:
    """Every sample of every pass through every codec."""
    plan, rng = lab.plan, lab.rng(f"streamed {noise.name}")
    scan = partial(observe, lab.patch, lab.sky, noise, codecs=plan.codecs, rng=rng)
    if noise.coloured:
        seen = scan(hits=plan.hits, workers=lab.workers)
    else:
        first, second = (
            scan(hits=plan.hits / 2, workers=lab.workers.part(half, 2), without_gamma=True)
            for half in range(2)
        )
        check_halves(lab, first, second)
        seen = first.joined(second, [settings.label for settings in plan.codecs])
        del first, second

    control, added = _measure(lab, noise, seen, "streamed")
    check_flatness(lab, noise, seen.depth, control, added)
    maps = lab.sky + seen.noise
    for label, error in seen.added.items():
        share = share_of(maps, error)
        gain = Estimate(1 + share.value, share.error)
        lab.record(
            Case(noise.name, label, seen.depth).check("gain", "IQU", gain, 1, GAIN_ALLOWANCE)
        )
    if not noise.coloured:
        check_moments(lab, seen)
        check_recovery(lab, seen, "streamed", control, added)
        lab.findings.figures["maps"] = figures.maps(lab.patch, lab.sky, seen, PLAIN)


def go_deeper(lab: Lab, noise: Noise) -> None:
    """Draw the depth that was streamed, to compare the two, and then the paper's greater ones."""
    streamed = {
        (check.codec, check.subject): check
        for check in lab.findings.checks
        if (check.test, check.noise, check.method) == ("increase", noise.name, "streamed")
    }
    shallow = next(iter(streamed.values())).hits or 0
    wanted = [shallow, *(hits for hits in depths(noise.name) if hits > shallow)]
    for index, hits in enumerate(wanted):
        sampled = at_depth(noise, hits) if hits > shallow else noise
        rng = lab.rng(f"drawn {noise.name} {hits}")
        seen = draw(
            lab.patch, lab.sky, sampled, hits, lab.levels, lab.workers.part(index, len(wanted)), rng
        )
        control, added = _measure(lab, sampled, seen, "drawn")
        if (noise, hits) == (WHITE, _SHOWN_HITS):
            check_recovery(lab, seen, "drawn", control, added)

    for drawn in list(lab.findings.checks):
        case = Case(drawn.noise, drawn.codec, drawn.hits, drawn.method)
        if drawn.test == "increase" and case == Case(noise.name, drawn.codec, shallow, "drawn"):
            other = streamed[drawn.codec, drawn.subject]
            gap = Estimate(drawn.value - other.value, float(np.hypot(drawn.error, other.error)))
            lab.record(case.check("drawing", drawn.subject, gap, 0))


def _measure(
    lab: Lab, noise: Noise, seen: Observation, method: Method
) -> tuple[Spectra, dict[str, Spectra]]:
    """Check each codec's noise increase against theory and the paper."""
    band = lab.plan.band
    lowest_ms = [min(noise.lowest_m(stokes), band[0]) for stokes in range(3)]
    control, added = spectra_of(lab.analyser, seen, lab.sky_alm, lowest_ms)
    for stokes, (channel, lowest_m) in enumerate(zip(CHANNELS, lowest_ms, strict=True)):
        power = theory.map_power(lab.patch, noise, stokes, band, lowest_m)
        for label, spectra in added.items():
            settings, case = Settings.from_label(label), Case(noise.name, label, seen.depth, method)
            pair = spectra.discounted[stokes], control.discounted[stokes]
            found = noise_increase(lab.analyser, *pair, band, lowest_m)
            expected = theory.increase(theory.added_variance(settings, noise, stokes) / power)
            allowance, at_most = POWER_ALLOWANCE * expected, not settings.plain
            lab.record(case.check("increase", channel, found, expected, allowance, at_most))
            # The paper's 1/f figures belong to its own range of ℓ.
            comparable = settings.plain and (lab.plan.nside == 4096 or not noise.coloured)
            if comparable and (row := PUBLISHED.get((noise.name, seen.depth, channel))):
                value, error = row[PLAIN.index(settings)]
                lab.record(case.check("paper", channel, found, value, 2 * error))
    return control, added
