"""What a run simulates, and the settings that are refused before it starts."""

import contextlib
import math
import resource
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ...codec import InputError, Settings
from ...codec.internal import whole_number
from .simulation.noise import DENSE
from .simulation.round_trip import PLAIN
from .sphere.patch import Patch

NSIDES = (1024, 2048, 4096, 8192)
# With fewer columns, the bins of the spectra are too few to fit.
_FEWEST_COLUMNS = 64
# Further from the equator, m no longer measures the frequency along the scan.
_LARGEST_AREA = 2500
# The range of --hits. Streaming takes time in proportion, so deeper maps are drawn instead.
_MOST_HITS = 102_400
_FEWEST_HITS = 80

# Peak memory as measured, rounded up: the libraries and the fixed-size checks, then what grows.
_BYTES_FIXED = 0.9e9
_BYTES_PER_THREAD = 1e8
_BYTES_PER_PIXEL = 600


@dataclass(frozen=True)
class SkyConfig:
    """`area` is in square degrees, and `hits` are those a pixel in the maps that are streamed."""

    preset: str = "quick"
    nside: int = 4096
    area: float = 16.0
    hits: int = 800
    max_noise: float = 0.01
    seed: int = 0

    def __post_init__(self) -> None:
        if self.nside not in NSIDES:
            raise InputError(f"--nside {self.nside} cannot be used: give one of {NSIDES}")
        column = self.column_step
        smallest = math.ceil(10 * math.degrees(_FEWEST_COLUMNS * column) ** 2) / 10
        if not smallest <= self.area <= _LARGEST_AREA:
            raise InputError(
                f"--area {self.area:g} cannot be used at NSIDE {self.nside}: "
                f"give {smallest:g} to {_LARGEST_AREA} square degrees"
            )
        one_pass = max(_FEWEST_HITS, round(column / DENSE.step))
        whole_number(f"--hits at NSIDE {self.nside}", self.hits, one_pass, _MOST_HITS)
        whole_number("--seed", self.seed, 0, 2**63 - 1)
        Settings(max_noise=self.max_noise)  # Raises if the budget is out of range.

    @property
    def column_step(self) -> float:
        return Patch(self.nside, 0, 0).column_step

    @property
    def patch(self) -> Patch:
        return Patch.square(self.nside, self.area)

    @property
    def band(self) -> tuple[int, int]:
        """The range of ℓ for the noise increase. At NSIDE 4096, detector noise dominates there."""
        return 6000 * self.nside // 4096, 10000 * self.nside // 4096

    @property
    def lmax(self) -> int:
        return self.band[1]

    @property
    def compared_codecs(self) -> tuple[Settings, ...]:
        """Plain, default and budget, which the checks of raw data and sources compare."""
        return PLAIN[-1], Settings(), Settings(max_noise=self.max_noise)

    @property
    def codecs(self) -> tuple[Settings, ...]:
        """Those that go through the paper's pipeline."""
        return PLAIN if self.preset == "paper" else (*PLAIN, *self.compared_codecs[1:])


PRESETS = {"quick": SkyConfig(), "paper": SkyConfig("paper", area=600.0)}


def make_config(preset: str, **changes: Any) -> SkyConfig:
    """A preset, with those of its settings changed that are not given as None."""
    if preset not in PRESETS:
        raise InputError(f"there is no preset {preset!r}: choose {' or '.join(PRESETS)}")
    return replace(PRESETS[preset], **{k: v for k, v in changes.items() if v is not None})


def check_memory(config: SkyConfig, threads: int) -> None:
    pixels = math.prod(config.patch.shape)
    needed = _BYTES_FIXED + _BYTES_PER_THREAD * threads + _BYTES_PER_PIXEL * pixels
    if needed > (free := free_memory()):
        raise InputError(
            f"{config.area:g} square degrees at NSIDE {config.nside} need about "
            f"{needed / 1e9:.1f} GB of memory, and {free / 1e9:.1f} GB is free: "
            "lower --area or --nside"
        )


def free_memory() -> float:
    """The least of what the machine, the container and this process's limit allow."""
    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    limits = [math.inf if limit == resource.RLIM_INFINITY else limit]
    with contextlib.suppress(OSError, IndexError):
        available = Path("/proc/meminfo").read_text().split("MemAvailable:")[1]
        limits.append(1024 * int(available.split()[0]))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)
