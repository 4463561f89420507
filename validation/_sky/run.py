"""The studies, in order."""

from collections.abc import Callable
from functools import partial

from ...codec import warm_up
from .checks.entropy import check_flac
from .checks.noise_increase import go_deeper, stream
from .checks.power_spectra import check_sky
from .checks.raw_array import check_raw
from .checks.sources import check_sources
from .config import Plan, check_memory
from .context import Findings, Lab
from .simulation.noise import DENSE, REAL, WHITE
from .workers import Workers, usable_cores

# Each with its rough share of the time.
_STEPS: list[tuple[str, int, Callable[[Lab], object]]] = [
    ("loading the codecs", 1, lambda lab: warm_up()),
    ("making the CMB", 8, check_sky),
    ("streaming white noise", 22, partial(stream, noise=WHITE)),
    ("drawing deep maps with white noise", 8, partial(go_deeper, noise=WHITE)),
    ("streaming densely sampled 1/f noise", 20, partial(stream, noise=DENSE)),
    ("drawing deep maps with 1/f noise", 6, partial(go_deeper, noise=DENSE)),
    ("streaming 1/f noise at 152 Hz", 22, partial(stream, noise=REAL)),
    ("compressing a raw array", 6, check_raw),
    ("filtering for sources", 6, check_sources),
    ("coding the codes with FLAC", 1, check_flac),
]


def run(plan: Plan, progress: Callable[[float, str], None] = lambda share, step: None) -> Findings:
    """`progress` is told the share that is done, and what is under way."""
    lab = Lab(plan, Workers(usable_cores()))
    check_memory(plan, lab.workers.threads)
    done, total = 0, sum(size for _, size, _ in _STEPS)
    for name, size, step in _STEPS:
        workers = Workers(lab.workers.threads, partial(_tell, progress, name))
        lab.workers = workers.part(done, total, size)
        lab.workers.advance(0)
        step(lab)
        done += size
    return lab.findings


def _tell(progress: Callable[[float, str], None], step: str, share: float) -> None:
    progress(share, step)
