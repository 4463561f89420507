"""The spectra of one observation's maps."""

from dataclasses import dataclass

import numpy as np

from ..._measures import Floats
from ..simulation.observe import Observation
from ..sphere.sht import Alm, Analyser


@dataclass(frozen=True)
class Spectra:
    """(channels, ℓ) each. `discounted` leaves out each channel's low m; `total` has the sky too."""

    alone: Floats
    discounted: Floats
    total: Floats


def spectra_of(
    analyser: Analyser, seen: Observation, sky: Alm | None, lowest_ms: list[float]
) -> tuple[Spectra, dict[str, Spectra]]:
    """Those of the control's noise, and those of what each codec added to it."""

    def measure(alm: Alm, beneath: Alm | None) -> Spectra:
        """Leaves the total's modes in `alm`, as a full patch's take hundreds of megabytes."""
        alone = analyser.spectra(alm)
        cut = [analyser.spectra(alm[at, None], lowest_m=m) for at, m in enumerate(lowest_ms)]
        if beneath is not None:
            alm += beneath
        return Spectra(alone, np.vstack(cut), analyser.spectra(alm))

    control = analyser.alm(seen.noise)
    noise = measure(control, sky)
    return noise, {name: measure(analyser.alm(m), control) for name, m in seen.added.items()}
