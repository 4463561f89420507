"""A whole run: the checks in order, with progress."""

from collections.abc import Callable
from functools import partial

from ...codec import warm_up
from .checks.entropy import check_flac
from .checks.noise_floor import check_floors
from .checks.noise_increase import check_drawn_maps, check_streamed_maps
from .checks.power_spectra import check_sky
from .checks.raw_array import check_raw
from .checks.size import check_white_sizes
from .checks.sources import check_sources
from .config import SkyConfig, check_memory
from .context import Results, RunContext
from .simulation.noise import DENSE, REAL, WHITE
from .workers import Workers, usable_cores

# Each with its rough share of the time.
_STEPS: list[tuple[str, int, Callable[[RunContext], object]]] = [
    ("loading the codecs", 1, lambda context: warm_up()),
    ("making the CMB", 8, check_sky),
    ("streaming white noise", 22, partial(check_streamed_maps, noise=WHITE)),
    ("drawing deep maps with white noise", 8, partial(check_drawn_maps, noise=WHITE)),
    ("streaming densely sampled 1/f noise", 20, partial(check_streamed_maps, noise=DENSE)),
    ("drawing deep maps with 1/f noise", 6, partial(check_drawn_maps, noise=DENSE)),
    ("streaming 1/f noise at 152 Hz", 22, partial(check_streamed_maps, noise=REAL)),
    ("compressing a raw array", 6, check_raw),
    ("compressing arrays with hidden floors", 3, check_floors),
    ("measuring sizes", 1, check_white_sizes),
    ("filtering for sources", 6, check_sources),
    ("coding the codes with FLAC", 1, check_flac),
]


def run_checks(
    config: SkyConfig, progress: Callable[[float, str], None] = lambda share, step: None
) -> Results:
    """`progress` is told the share that is done, and what is under way."""
    context = RunContext(config, Workers(usable_cores()))
    check_memory(config, context.workers.threads)
    done, total = 0, sum(size for _, size, _ in _STEPS)
    for name, size, step in _STEPS:
        workers = Workers(context.workers.threads, partial(_report_progress, progress, name))
        context.workers = workers.part(done, total, size)
        context.workers.advance(0)
        step(context)
        done += size
    return context.results


def _report_progress(progress: Callable[[float, str], None], step: str, share: float) -> None:
    progress(share, step)
