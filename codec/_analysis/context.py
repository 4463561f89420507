"""What a frame cannot learn of its noise from its own samples.

Its detectors' partners may be in other frames, and a short frame cannot see between close lines.
Both findings reach the frame through its history.
"""

import threading
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .._dtypes import Array, native
from .._settings import Method, Settings, floor_bands
from .._simd.vector import LANES
from .cleaning import clean_tracks
from .noise.distant_partners import SURVEY_SAMPLES, Sketch, sketch, survey_partners
from .noise.floor import settle_floor
from .noise.periodogram import LONGEST
from .noise.readings import take_readings
from .noise.running_window import History, RunningWindow, cap_floors, new_history
from .noise.white_level import measure_white
from .prepare import Prepared

# Partners are a matter of wiring and optics, so a survey can serve this many spans. The first few
# serve 1, 2, 4 and 8, since a stream often starts badly.
_SPANS_A_SURVEY = 16
_MOST_STRETCHES = 4


class PartnerSurvey:
    """The search for partners in other frames. It is made once, by the first jobs that ask."""

    def __init__(self, frames: Sequence[slice], samples: int, life: int = 1) -> None:
        self._frames, self._samples, self._life, self._spans = frames, samples, life, 0
        self._lock = threading.Lock()
        self._times: slice | None = None
        self._sketching = [threading.Lock() for _ in frames]
        self._sketches: dict[int, Sketch] = {}
        self._shares: Array | None = None

    def for_next_span(self, samples: int) -> "PartnerSurvey":
        """This survey, or a new one if it is old, or if this span would make a far better one."""
        self._spans += 1
        better = 2 * self._samples <= min(samples, SURVEY_SAMPLES)
        old = self._spans >= self._life and samples >= min(self._samples, SURVEY_SAMPLES)
        life = min(2 * self._life, _SPANS_A_SURVEY)
        return PartnerSurvey(self._frames, samples, life) if better or old else self

    def shares(self, read: Callable[[slice], Array], settings: Settings) -> Array:
        """For every detector, the `distant_shares` of its history."""
        with self._lock, np.errstate(all="ignore"):
            if self._shares is not None:
                return self._shares
            times = self._times = self._times or _calmest_stretch(read(self._frames[0]))
        sketches = self._sketches
        # Each job takes the frames that no other is at, and then waits for those.
        for wait in (False, True):
            for index, (rows, lock) in enumerate(zip(self._frames, self._sketching, strict=True)):
                if lock.acquire(blocking=wait):
                    try:
                        if index not in sketches and self._shares is None:
                            sketches[index] = _sketch_rows(read(rows)[:, times], settings)
                    finally:
                        lock.release()
        with self._lock, np.errstate(all="ignore"):
            if self._shares is None:
                self._shares = survey_partners([sketches[index] for index in sorted(sketches)])
                sketches.clear()
            return self._shares


class RecentSamples:
    """The last samples of one frame's rows, in a stream whose spans are short."""

    def __init__(self) -> None:
        self._blocks: list[Array] = []
        self._stop = self._measured = 0

    def add(self, rows: Array, position: int, settings: Settings, history: History) -> None:
        """Whenever the samples have doubled, or half are new, put their floor in the history."""
        if position != self._stop:
            self._blocks, self._measured = [], 0
        self._blocks.append(rows.copy())
        self._stop = position + rows.shape[1]
        held = sum(block.shape[1] for block in self._blocks)
        if held < 2 * max(self._measured, rows.shape[1], SURVEY_SAMPLES // 4):
            return
        recent = np.hstack(self._blocks)[:, -LONGEST:]
        self._blocks = [recent[:, -LONGEST // 2 :].copy()]
        self._measured = self._blocks[0].shape[1]
        with np.errstate(all="ignore"):
            prepared = _clean(recent)
            # The history has pooled these samples already, a frame at a time.
            fresh = replace(new_history(len(rows)), distant_shares=history.distant_shares)
            window = RunningWindow.of(fresh, prepared, per_row=1, samples=prepared.length)
            white = measure_white(prepared, settings.band, spacing=0.5)
            readings = take_readings(prepared, settings.band, window)
            floor = settle_floor(prepared, readings, white.level, window, fresh.noise).level
        certain = np.zeros(len(floor), bool)
        cap_floors(window, history.noise, floor, white.level, certain)


def _calmest_stretch(rows: Array) -> slice:
    """The samples to survey: where a few rows have the least noise, but are not dead."""
    few, length = rows[:: max(1, len(rows) // LANES)].astype(float), rows.shape[1]
    count = min(-(-length // SURVEY_SAMPLES), _MOST_STRETCHES)
    starts = np.linspace(0, max(length - SURVEY_SAMPLES, 0), count).astype(int)
    changes = np.stack([np.abs(np.diff(few[:, start:][:, :SURVEY_SAMPLES])) for start in starts])
    live = ((changes > 0) & np.isfinite(changes)).mean(axis=(1, 2))
    loudness = np.log(np.nan_to_num(changes, posinf=0).mean(axis=2) + 1e-300).mean(axis=1)
    start = starts[np.where(live >= 0.95 * live.max(), loudness, np.inf).argmin()]
    return slice(start, start + SURVEY_SAMPLES)


def _sketch_rows(rows: Array, settings: Settings) -> Sketch:
    with np.errstate(all="ignore"):
        return sketch(_clean(rows), len(rows), floor_bands(settings.band))


def _clean(rows: Array) -> Prepared:
    tracks = rows.astype(native(rows.dtype), copy=False)
    return clean_tracks(tracks, np.zeros(len(tracks), bool), Method.BUDGET)
