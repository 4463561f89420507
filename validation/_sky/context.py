"""What the checks of one run share, and where they record their results."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from .._measures import Floats
from .check import Check
from .config import SkyConfig
from .simulation.cmb import cmb_spectra, realise
from .simulation.round_trip import PLAIN, Levels, measure_levels, probe_noise
from .sphere.master import ModeCoupling
from .sphere.patch import Indices, Map
from .sphere.sht import Alm, SpectrumEstimator
from .workers import Workers

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Painter = Callable[["Figure"], object]


@dataclass
class Results:
    """Checks, and the figures of the report by name."""

    checks: list[Check] = field(default_factory=list)
    figures: dict[str, Painter] = field(default_factory=dict)

    @property
    def passed(self) -> bool:
        return all(check.passed is not False for check in self.checks)


class RunContext:
    """One sky and the tools to observe it, each made when it is first needed."""

    def __init__(self, config: SkyConfig, workers: Workers) -> None:
        self.config = config
        self.workers = workers
        self.patch = config.patch
        self.results = Results()

    def record(self, *checks: Check) -> None:
        self.results.checks.extend(checks)

    def rng(self, purpose: str) -> np.random.Generator:
        """Random numbers that depend on the seed and the purpose, not on what ran before."""
        return np.random.default_rng([self.config.seed, zlib.crc32(purpose.encode())])

    @cached_property
    def cmb(self) -> Floats:
        return cmb_spectra(self.config.lmax)

    @cached_property
    def sky(self) -> Map:
        return realise(self.patch, self.cmb, self.workers, self.rng("sky"))

    @cached_property
    def estimator(self) -> SpectrumEstimator:
        return SpectrumEstimator(self.patch, self.config.lmax, self.workers.threads)

    @cached_property
    def sky_alm(self) -> Alm:
        return self.estimator.alm(self.sky)

    @cached_property
    def signal_edges(self) -> Indices:
        """Bins for the sky's spectra. They stop short of lmax, where the sky is cut off."""
        return self.estimator.edges(2, self.config.band[0])

    @cached_property
    def coupling(self) -> ModeCoupling:
        return ModeCoupling(self.estimator, self.signal_edges)

    @cached_property
    def levels(self) -> dict[str, Levels]:
        noise = probe_noise(self.rng("levels"))
        return {settings.label: measure_levels(settings, noise) for settings in PLAIN}
