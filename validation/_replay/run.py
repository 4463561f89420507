"""Replaying one file."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ... import codec, formats
from ...codec import Block, InputError, Settings, TodpackError
from ...formats.internal import visible_files
from .._measures import SEGMENT, Floats
from .contenders import SettingTrial, Trial, excerpt, peer_trials
from .detector_totals import Ledger
from .gain import Probe
from .results import WORST, Cost, Detector, Extent, FileOutcome
from .round_trip import pieces

# Enough to know the gain to 0.05% at three bits.
_PROBE_VALUES = 1 << 21

warm_up_once = cache(codec.warm_up)


@dataclass(frozen=True)
class Plan:
    """What to do with every file. `source` holds the keywords of `formats.open`."""

    settings: tuple[Settings, ...]
    source: dict[str, Any] = field(default_factory=dict)
    side_channels: bool = True
    peers: bool = True
    needs_rate: bool = False
    # Another machine's workers do not stand in the folder that the user's paths start from.
    folder: Path = field(default_factory=Path.cwd)

    def open(self, path: Path) -> formats.Recording:
        return formats.open(
            path if Path.cwd() == self.folder else self.folder / path, **self.source
        )


def replay_file(
    plan: Plan, path: Path, progress: Callable[[float | None], None] = lambda share: None
) -> FileOutcome:
    with plan.open(path) as recording:
        _check(plan, recording)
        warm_up_once()
        replay = _Replay(plan, recording)
        for piece in pieces(recording, plan.side_channels):
            for done in replay.add(piece):
                progress(done / recording.samples if recording.samples else None)
        return replay.outcome(str(path))


def _check(plan: Plan, recording: formats.Recording) -> None:
    if recording.housekeeping and not all(settings.lossless for settings in plan.settings):
        raise InputError(
            f"{recording.housekeeping[0]!r} in {recording.path} is a time, pointing or flag "
            "column, which is never quantised: choose another --signal, or try --lossless alone"
        )
    if plan.needs_rate and recording.stream.rate is None:
        raise InputError(
            f"{recording.path} does not state its sample rate, so its volume a day is unknown: "
            "give --rate HZ"
        )


class _Replay:
    def __init__(self, plan: Plan, recording: formats.Recording) -> None:
        self._recording = recording
        ours = [SettingTrial(settings) for settings in plan.settings]
        self._trials = [*ours, *(peer_trials(ours) if plan.peers else [])]
        segment = max(min(SEGMENT, recording.samples or SEGMENT), 2)
        self._ledger = Ledger(plan.settings[0].band, segment)
        self._rng = np.random.default_rng(0)
        self._notices: list[str] = []
        self._samples = self._raw_bytes = self._probed = 0
        self._seconds = 0.0

    def add(self, piece: Block) -> Iterator[float]:
        """Yields the samples done so far after each trial."""
        length = piece.data.shape[1]
        white = self._ledger.add_original(piece)
        probe = self._probe(piece, white)
        trials = list(self._trials)
        for done, trial in enumerate(trials, 1):
            with self._dropping_failed_peer(trial):
                decoded = trial.run(piece, white)
                if trial.is_exact and not np.array_equal(decoded, piece.data, equal_nan=True):
                    raise TodpackError(f"{trial.name} changed samples that it must keep exactly")
                self._ledger.add_decoded(trial, piece, decoded)
                if probe:
                    trial.probe(probe)
            yield self._samples + length * done / len(trials)
        self._samples += length
        self._seconds += length / (piece.stream.rate or np.nan)
        self._raw_bytes += piece.data.nbytes

    def _probe(self, piece: Block, white: Floats) -> Probe | None:
        rows, columns = excerpt(white > 0, _PROBE_VALUES)
        if self._probed >= _PROBE_VALUES // 2 or not rows.size or piece.data.dtype == bool:
            return None
        probe = Probe(piece.data[rows, columns], white[rows], self._rng)
        self._probed += probe.tod.size
        return probe

    @contextmanager
    def _dropping_failed_peer(self, trial: Trial) -> Iterator[None]:
        if isinstance(trial, SettingTrial):
            yield
            return
        try:
            with np.errstate(all="ignore"):
                yield
        except (KeyboardInterrupt, SystemExit, GeneratorExit):
            raise
        except BaseException as error:  # A panic in a Rust library is not an Exception.
            self._trials.remove(trial)
            self._notices.append(f"{trial.name} is left out: {error}")

    def outcome(self, file: str) -> FileOutcome:
        recording, ledger, first = self._recording, self._ledger, self._trials[0]
        if not self._samples:
            raise InputError(f"{recording.path} holds no samples: there is nothing to replay")
        ledger.close()
        white = ledger.white
        unmeasured = np.isnan(white) & (ledger.finite_samples(first) > 0)
        live = (white > 0) | unmeasured
        counted = live if live.any() else ~live
        path = recording.path
        extent = Extent(
            values=int(ledger.samples.sum()),
            live_values=int(ledger.samples[counted].sum()),
            raw_bytes=self._raw_bytes,
            file_bytes=sum(
                p.stat().st_size for p in (visible_files(path) if path.is_dir() else [path])
            ),
            side_bytes=first.usage.side_size,
            seconds=self._seconds,
            live_detector_seconds=float(ledger.seconds[counted].sum()),
        )
        return FileOutcome(
            extent,
            [self._cost(trial, file) for trial in self._trials],
            *(file, recording.format, recording.signal, len(white), int(live.sum())),
            *(self._samples, recording.stream.rate),
            [*recording.notices, *self._caveats(white, unmeasured), *self._notices],
        )

    def _cost(self, trial: Trial, file: str) -> Cost:
        names, white = self._ledger.names, self._ledger.white
        increases = self._ledger.increases(trial)
        ranked = np.argsort(-increases, kind="stable")[: np.count_nonzero(~np.isnan(increases))]

        def detector(row: int) -> Detector:
            return Detector(names[row], file, float(white[row]), float(increases[row]))

        with np.errstate(over="ignore"):
            compact = increases.astype(np.float32)
        measured = ranked[white[ranked] > 0]
        return Cost(
            *(trial.name, not isinstance(trial, SettingTrial), trial.matched_to),
            *(trial.usage, trial.gain, compact),
            worst=[detector(row) for row in ranked[:WORST] if increases[row] > 0],
            typical=detector(measured[len(measured) // 2]) if measured.size else None,
        )

    def _caveats(self, white: Floats, unmeasured: Any) -> Iterator[str]:
        if self._recording.stream.rate is None:
            yield "the sample rate is unknown: give --rate HZ to see GB a day"
        if unmeasured.any():
            yield (
                f"{unmeasured.sum():,} of the detectors never have {SEGMENT} finite samples in a "
                "row, so they have no white level and are missing from the noise figures"
            )
        elif not (white > 0).any():
            yield "no detector has any noise, so bits are counted over all of them"
        for trial in self._trials:
            if changed := np.count_nonzero(self._ledger.errors(trial)[white == 0]):
                yield f"{trial.name} changed {changed:,} of the detectors that have no white noise"
