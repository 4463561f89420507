"""Replaying one file."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ... import codec, formats
from ...codec import Block, InputError, TodpackError
from ...formats.internal import AttachmentEncoder, carrying
from .._measures import SEGMENT, Floats
from .config import ReplayConfig
from .contenders import Contender, PieceNoise, TodpackContender, excerpt, peer_contenders
from .detector_totals import DetectorTotals
from .gain import GainProbe
from .results import WORST, ContenderResult, DetectorNoise, FileResult, InputTotals
from .round_trip import pieces

# The gain's error is the rms error over the signal's, over √samples: 0.19 / 0.3 / √2²¹, or under
# 0.05%, at three bits. Probing stops once half as many samples have been used.
_PROBE_VALUES = 1 << 21

_warm_up_once = cache(codec.warm_up)


def replay_file(
    config: ReplayConfig, path: Path, progress: Callable[[float | None], None] = lambda share: None
) -> FileResult:
    """Measure every contender on one file. `progress` is told the share done, if it is known."""
    with config.open(path) as recording:
        _check(config, recording)
        _warm_up_once()
        replay, sizes = _Replay(config, recording), list[int]()
        attachments = AttachmentEncoder(recording.stream.name, lambda part: sizes.append(len(part)))
        with carrying(recording, attachments.attach) if config.side_channels else nullcontext():
            for piece in pieces(recording, config.side_channels):
                for done in replay.add(piece):
                    progress(done / recording.samples if recording.samples else None)
        attachments.finish()
        return replay.result(str(path), sum(sizes))


def _check(config: ReplayConfig, recording: formats.Recording) -> None:
    if recording.housekeeping and not all(settings.lossless for settings in config.settings):
        raise InputError(
            f"{recording.housekeeping[0]!r} in {recording.path} is a time, pointing or flag "
            "column, which is never quantised: choose another --signal, or try --lossless alone"
        )
    if config.needs_rate and recording.stream.rate is None:
        raise InputError(
            f"{recording.path} does not state its sample rate, so its volume a day is unknown: "
            "give --rate HZ"
        )


def _median_and_p5(values: Floats) -> tuple[float, float] | None:
    return (float(np.median(values)), float(np.percentile(values, 5))) if values.size else None


class _Replay:
    def __init__(self, config: ReplayConfig, recording: formats.Recording) -> None:
        self._recording = recording
        ours = [TodpackContender(settings) for settings in config.settings]
        self._contenders = [*ours, *(peer_contenders(ours) if config.peers else [])]
        segment = max(min(SEGMENT, recording.samples or SEGMENT), 2)
        self._band = config.settings[0].band
        self._detectors = DetectorTotals(self._band, segment)
        self._rng = np.random.default_rng(0)
        self._notices: list[str] = []
        self._samples = self._raw_bytes = self._probed = 0
        self._seconds = 0.0

    def add(self, piece: Block) -> Iterator[float]:
        """Yields the samples done so far after each contender."""
        length = piece.data.shape[1]
        white = self._detectors.add_original(piece)
        noise, probe = PieceNoise(piece.data, self._band, white), self._probe(piece, white)
        contenders = list(self._contenders)
        for done, contender in enumerate(contenders, 1):
            with self._dropping_failed_peer(contender):
                decoded = contender.run(piece, noise)
                if contender.is_exact and not np.array_equal(decoded, piece.data, equal_nan=True):
                    raise TodpackError(
                        f"{contender.name} changed samples that it must keep exactly"
                    )
                self._detectors.add_decoded(contender, piece, decoded)
                if probe:
                    contender.probe(probe)
            yield self._samples + length * done / len(contenders)
        self._samples += length
        self._seconds += length / (piece.stream.rate or np.nan)
        self._raw_bytes += piece.data.nbytes

    def _probe(self, piece: Block, white: Floats) -> GainProbe | None:
        rows, columns = excerpt(white > 0, _PROBE_VALUES)
        if self._probed >= _PROBE_VALUES // 2 or not rows.size or piece.data.dtype == bool:
            return None
        probe = GainProbe(piece.data[rows, columns], white[rows], self._rng)
        self._probed += probe.tod.size
        return probe

    @contextmanager
    def _dropping_failed_peer(self, contender: Contender) -> Iterator[None]:
        if isinstance(contender, TodpackContender):
            yield
            return
        try:
            with np.errstate(all="ignore"):
                yield
        except (KeyboardInterrupt, SystemExit, GeneratorExit):
            raise
        except BaseException as error:  # A panic in a Rust library is not an Exception.
            self._contenders.remove(contender)
            self._notices.append(f"{contender.name} is left out: {error}")

    def result(self, file: str, attachment_bytes: int) -> FileResult:
        recording, detectors, first = self._recording, self._detectors, self._contenders[0]
        if not self._samples:
            raise InputError(f"{recording.path} holds no samples: there is nothing to replay")
        detectors.close()
        white = detectors.white
        unmeasured = np.isnan(white) & (detectors.finite_samples > 0)
        live = (white > 0) | unmeasured
        # With no live detector, bits are counted over all of them.
        counted = live if live.any() else ~live
        path = recording.path
        totals = InputTotals(
            values=int(detectors.samples.sum()),
            live_values=int(detectors.samples[counted].sum()),
            raw_bytes=self._raw_bytes,
            file_bytes=sum(p.stat().st_size for p in (path, *path.rglob("*")) if p.is_file()),
            side_bytes=first.usage.side_size,
            attachment_bytes=attachment_bytes,
            seconds=self._seconds,
            live_detector_seconds=float(detectors.seconds[counted].sum()),
        )
        return FileResult(
            totals=totals,
            costs=[self._cost(contender, file) for contender in self._contenders],
            file=file,
            format=recording.format,
            signal=recording.signal,
            detectors=len(white),
            live_detectors=int(live.sum()),
            samples=self._samples,
            rate=recording.stream.rate,
            floor_over_white=_median_and_p5(detectors.floor[white > 0] / white[white > 0]),
            notices=[*recording.notices, *self._caveats(white, unmeasured), *self._notices],
        )

    def _cost(self, contender: Contender, file: str) -> ContenderResult:
        names, white = self._detectors.names, self._detectors.white
        floor, increases = self._detectors.floor, self._detectors.increases(contender)
        ranked = np.argsort(-increases, kind="stable")[: np.count_nonzero(~np.isnan(increases))]

        def detector(row: int) -> DetectorNoise:
            figures = (float(values[row]) for values in (white, floor, increases))
            return DetectorNoise(names[row], file, *figures)

        with np.errstate(over="ignore"):
            compact = increases.astype(np.float32)
        measured = ranked[white[ranked] > 0]
        return ContenderResult(
            name=contender.name,
            is_peer=not isinstance(contender, TodpackContender),
            matched_to=contender.matched_to,
            usage=contender.usage,
            gain=contender.gain,
            increases=compact,
            worst=[detector(row) for row in ranked[:WORST] if increases[row] > 0],
            typical=detector(measured[len(measured) // 2]) if measured.size else None,
        )

    def _caveats(self, white: Floats, unmeasured: NDArray[np.bool_]) -> Iterator[str]:
        if self._recording.stream.rate is None:
            yield "the sample rate is unknown: give --rate HZ to see GB a day"
        if unmeasured.any():
            yield (
                f"{unmeasured.sum():,} of the detectors never have {SEGMENT} finite samples in a "
                "row, so they have no white level and are missing from the noise figures"
            )
        elif not (white > 0).any():
            yield "no detector has any noise, so bits are counted over all of them"
        for contender in self._contenders:
            if changed := np.count_nonzero(self._detectors.changed(contender)[white == 0]):
                yield (
                    f"{contender.name} changed {changed:,} of the detectors that have no white "
                    "noise"
                )
